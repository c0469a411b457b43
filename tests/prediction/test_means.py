"""Mean curves and total effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jmboost import JointResults

from ..support.models import CAUSES, pbc_model
from . import studies

TIMES = [2.0, 9.0]
Z = 1.959964


@pytest.mark.parametrize("name", ["three normal", "two causes", "three families", "independent"])
def test_means_are_the_averages_of_the_integrals_over_the_prior(name):
    result, subjects = studies.fit(name), studies.visits().groupby("id", as_index=False).first().iloc[[0, 1, 4]]
    patients = [studies.patient(result, row) for _, row in subjects.iterrows()]
    b = patients[0].prior(2**12)
    survival = np.mean([[patient.survival(b, 0, time).mean() for time in TIMES] for patient in patients], axis=0)
    np.testing.assert_allclose(result.mean_survival(subjects, TIMES)["survival"], survival, atol=1.5e-3)
    markers = result.mean_marker(subjects, 9).set_index("name")["marker"]
    for marker, response in patients[0].responses.items():
        offsets = np.log(subjects["days"]) * bool(response.offset)
        expected = np.mean(
            [patient.response(marker, b, 9.0, offset) for patient, offset in zip(patients, offsets, strict=True)]
        )
        assert markers[marker] == pytest.approx(expected, rel=2e-3)


def test_mean_incidences_split_the_mean_risk():
    result, rows = studies.fit("two causes"), studies.visits().query("id == 5")
    patient, incidence = studies.patient(result, rows.iloc[0]), result.mean_incidence(rows, 9)
    assert list(incidence) == ["time", "cause", "incidence", "lower", "upper"]
    expected = [patient.incidence(f"[{cause}]", patient.prior(2**12), 0, 9).mean() for cause in CAUSES]
    np.testing.assert_allclose(incidence["incidence"], expected, atol=1.5e-3)
    assert incidence["incidence"].sum() + result.mean_survival(rows, 9)["survival"].item() == pytest.approx(1)


def test_the_mean_follows_each_subjects_rows_from_its_entry():
    result, rows = studies.fit("cohort"), studies.start_stop_rows().query("id == 7")
    patient = studies.patient(result, rows.iloc[0], switch=rows["start"].iloc[1])
    assert rows["start"].iloc[0] > 0
    expected = [patient.survival(patient.prior(), rows["start"].iloc[0], time).mean() for time in TIMES]
    np.testing.assert_allclose(result.mean_survival(rows, TIMES)["survival"], expected, atol=1e-3)
    untreated = result.mean_survival(rows[["age", "trt", "drug", "centre"]].head(1), 9)["survival"].item()
    assert untreated == pytest.approx(
        studies.patient(result, rows.iloc[0]).survival(patient.prior(), 0, 9).mean(), 1e-3
    )


def test_on_the_scale_of_age_the_curve_starts_at_the_youngest_entry(pbc):
    table = pbc.assign(year=pbc["year"] + pbc["age"], years=pbc["years"] + pbc["age"])
    result = pbc_model(table, survival="sex", re_formula="1", entry="age").fit_ml()
    assert result.mean_survival(table, pbc["age"].min())["survival"].item() == 1
    with pytest.raises(ValueError, match="starts at the earliest entry of the fit, 26.2"):
        result.mean_survival(table, [5, 60])


def test_the_mean_survival_is_that_of_patients_without_a_measurement(aids, aids_ml):
    unmeasured = aids.groupby("patient", as_index=False).first().assign(CD4=np.nan)
    by_subject = aids_ml.predict_survival(unmeasured, [6, 18], 0, draws=0).merge(unmeasured[["patient", "drug"]])
    mean = aids_ml.mean_survival(aids, [6, 18], by="drug")
    assert list(mean) == ["drug", "time", "survival", "lower", "upper"]
    expected = by_subject.groupby(["drug", "time"], observed=True)["survival"].mean()
    np.testing.assert_allclose(mean["survival"], expected, atol=3e-4)


def test_the_limits_of_a_mean_marker_are_those_of_a_contrast(aids, aids_ml):
    terms = [("longitudinal", "Intercept"), ("shared", "drug[T.ddI]"), ("shared", "obstime")]
    x = np.array([1, (aids.groupby("patient")["drug"].first() == "ddI").mean(), 12])
    centre, half = x @ aids_ml.params[terms], Z * np.sqrt(x @ aids_ml.cov_params().loc[terms, terms] @ x)
    np.testing.assert_allclose(aids_ml.mean_marker(aids, 12).iloc[0], [12, centre, centre - half, centre + half])


def test_the_limits_of_mean_survival_match_parameter_draws(aids, aids_ml):
    fit, subjects = aids_ml._fit, aids[aids["patient"] < 40]
    values = [
        JointResults(replace(fit, theta=fit.theta + sign * row, maximum=None, boosted=None), None)
        .mean_survival(subjects, 12)["survival"]
        .item()
        for row in fit.maximum.cov_root
        for sign in (0.1, -0.1)
    ]
    error = np.linalg.norm(np.subtract(values[::2], values[1::2])) / 0.2
    mean = aids_ml.mean_survival(subjects, 12).iloc[0]
    assert mean["upper"] - mean["lower"] == pytest.approx(2 * Z * error, rel=0.03)


def test_a_visit_level_covariate_holds_until_the_next_visit(pbc):
    result = pbc_model(longitudinal="np.log(bili) ~ albumin").fit_ml()
    rows = pd.DataFrame({"id": 1, "year": [1.0, 3.0], "albumin": [4.0, 2.0], "trt": 1})
    at_times = pd.DataFrame({"year": [0.0, 2.0, 3.0, 5.0], "albumin": [4.0, 4.0, 2.0, 2.0], "trt": 1})
    np.testing.assert_allclose(result.mean_marker(rows, at_times["year"])["marker"], result.predict(at_times))
    assert len(result.mean_survival(pd.DataFrame({"age": [50], "sex": ["f"], "trt": [1]}), 5)) == 1


def test_groups(aids, aids_ml, aids_boosted, aids_paper):
    aids["site"] = aids["patient"] % 2 == 0
    mean = aids_ml.mean_survival(aids.sample(frac=1, random_state=0), 12, by=["site", "drug"])
    assert mean[["site", "drug"]].to_numpy().tolist() == [[False, "ddC"], [False, "ddI"], [True, "ddC"], [True, "ddI"]]
    alone = aids_ml.mean_survival(aids.query("site and drug == 'ddC'"), 12)
    np.testing.assert_allclose(mean.iloc[2, 2:].astype(float), alone.iloc[0], atol=1e-3)
    assert list(aids_boosted.mean_survival(aids, 12)) == ["time", "survival"]
    with pytest.warns(UserWarning, match=r"missing for 1 subject \(ids 3\)"):
        aids_ml.mean_marker(aids.assign(site=aids["site"].mask(aids["patient"] == 3)), 12, by="site")
    for by, message in (("obstime", "differs within"), ("drg", "Did you mean 'drug'"), (aids["drug"], "name of a")):
        with pytest.raises(ValueError, match=message):
            aids_ml.mean_marker(aids, 12, by=by)
    with pytest.raises(ValueError, match=r"refit\(\)"):
        aids_paper.mean_survival(aids, 12)


def test_the_total_effect_is_the_formula_in_the_reported_parameters():
    shared, association = "year * trt", {"bili": "value + slope", "albumin": "area + value:year"}
    result = studies.model("bili", "albumin", survival="age + trt", shared=shared, association=association).fit_ml()
    params, t = result.params, 3.0

    def log_ratios(p):
        bili, albumin, alpha = p["shared[bili]"], p["shared[albumin]"], p["association"]
        indirect = alpha["value[bili]"] * (bili["trt"] + bili["year:trt"] * t) + alpha["slope[bili]"] * bili["year:trt"]
        indirect += alpha["area[albumin]"] * (albumin["trt"] * t + albumin["year:trt"] * t**2 / 2)
        indirect += alpha["value[albumin]:year"] * t * (albumin["trt"] + albumin["year:trt"] * t)
        return np.array([p["survival", "trt"], indirect, p["survival", "trt"] + indirect])

    slopes = np.array([log_ratios(params + step) - log_ratios(params - step) for step in np.eye(len(params))]) / 2
    half = Z * np.sqrt(np.diag(slopes.T @ result.cov_params().to_numpy() @ slopes))
    table = result.total_effect("trt", [5, t, 0]).set_index("time")
    for suffix, shift in (("", 0), ("_lower", -half), ("_upper", half)):
        columns = [part + suffix for part in ("direct", "indirect", "total")]
        np.testing.assert_allclose(table.loc[t, columns].astype(float), np.exp(log_ratios(params) + shift), rtol=1e-4)


def test_the_total_effect_of_factors_and_transforms_by_cause(pbc):
    pbc["grade"] = pbc["id"] % 3
    result = pbc_model(pbc, survival="np.log(age) + C(grade)", shared="year + sex", event=CAUSES).fit_ml()
    params, grade = result.params, result.total_effect("grade", 1)
    assert grade[["contrast", "cause"]].to_numpy().tolist() == [
        [f"grade: {level} against 0", cause] for level in (1, 2) for cause in CAUSES
    ]
    assert grade["total"].iloc[-1] == pytest.approx(np.exp(params["survival[death]", "C(grade)[T.2]"]))
    age = result.total_effect("np.log(age)", 1).iloc[-1]
    assert age["total"] == pytest.approx(np.exp(params["survival[death]", "np.log(age)"])) and age["indirect"] == 1
    sex = result.total_effect("sex", 1).iloc[-1]
    assert sex["total"] == pytest.approx(np.exp(params["shared", "sex[T.m]"] * params["association[death]", "value"]))


@pytest.mark.parametrize(
    ("changes", "term", "message"),
    [
        ({"survival": "age * sex"}, "sex", "depends on 'age'"),
        ({"survival": "ns(age, df=2)"}, "age", "one straight line"),
        ({"survival": "trt", "association": "value + value:trt"}, "trt", "level of the marker"),
        ({"survival": "age", "strata": "sex"}, "sex", "baseline hazard of its own"),
        ({}, "year", "other than time"),
        ({}, "agee", "Did you mean 'age'"),
    ],
)
def test_an_effect_that_is_no_single_ratio_is_refused(changes, term, message):
    with pytest.raises(ValueError, match=message):
        pbc_model(re_formula="1", **changes).fit_ml().total_effect(term, 1)


def test_two_unicode_forms_are_one_group(pbc):
    table = pbc.assign(city=np.where(pbc["id"] % 2, "z\u00fcrich", "zu\u0308rich"))
    assert len(pbc_model(table, re_formula="1").fit(mstop=1).mean_survival(table, 5, by="city")) == 1
