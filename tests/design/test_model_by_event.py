"""Each event has survival terms, a baseline and associations of its own."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from jmboost import ModelWarning, datasets, load
from tests.support.models import CAUSES, assert_same, pbc_model, terms_of

PBC = datasets.load_pbc()
PBC["group"] = np.array(["a", "b", "c"])[PBC["id"] % 3]
TWO_MARKERS = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1"}
BY_EVENT = {
    "survival": {"transplant": "age", "death": "sex + age + trt"},
    "baseline": {"transplant": "weibull", "death": "piecewise"},
    "knots": {"death": 2},
    "association": {"transplant": None},
}


def model(data=PBC, **changes):
    return pbc_model(data, **{"event": CAUSES, "re_formula": "1", "shared": "year", **changes})


def alone(cause, data=PBC, **changes):
    """The other event counts as censoring."""
    return model(data, event={cause: CAUSES[cause]}, **changes)


def of_cause(values, cause):
    return values[values.index.get_level_values("part").str.endswith(f"[{cause}]")]


@pytest.fixture(scope="module")
def fitted():
    return model(**BY_EVENT).fit_ml()


@pytest.fixture(scope="module")
def boosted():
    return model(**BY_EVENT).fit(mstop=30, step=0.5)


def test_each_event_lists_its_own_parameters_in_the_order_of_its_formula(fitted, boosted):
    expected = {
        "longitudinal": ["Intercept"],
        "shared": ["year"],
        "survival[transplant]": ["age"],
        "survival[death]": ["sex[T.m]", "age", "trt"],
        "association[death]": ["value"],
        "baseline[transplant]": ["log_rate", "log_shape"],
        "baseline[death]": ["log_rate[1]", "log_rate[2]", "log_rate[3]"],
    }
    labels = [(part, name) for part, names in expected.items() for name in names]
    assert fitted.params.index.tolist() == boosted.params.index.tolist() == labels
    assert boosted.coef_path().columns.tolist() == labels
    assert fitted.selected["survival[death]"] == ["sex", "age", "trt"]
    assert fitted.aic == pytest.approx(2 * (len(labels) + 2) - 2 * fitted.llf)
    assert fitted.alpha == fitted.params["association[death]", "value"]
    text = " ".join(str(fitted.summary()).split())
    assert "Baseline, transplant: weibull" in text and "Knots of the baseline of death:" in text
    assert "association[transplant]" not in text + str(boosted.summary())


def test_an_event_without_association_is_a_poisson_regression_and_leaves_the_other_alone():
    formulas = {"transplant": "age + trt", "death": "sex"}
    both = model(survival=formulas, baseline={"death": "weibull"}, association={"transplant": None}).fit_ml()
    death = alone("death", survival="sex", baseline="weibull").fit_ml()
    assert_same(both.params[death.params.index], death.params, 1e-4)
    assert_same(both.bse[death.params.index], death.bse, 1e-4)

    subjects = PBC.groupby("id").first()
    events, columns = (subjects["status"] == 1).astype(float), sm.add_constant(subjects[["age", "trt"]])
    poisson = sm.GLM(events, columns, sm.families.Poisson(), exposure=subjects["years"].to_numpy()).fit()
    labels = [("baseline[transplant]", "log_rate"), ("survival[transplant]", "age"), ("survival[transplant]", "trt")]
    np.testing.assert_allclose(both.params[labels], poisson.params, rtol=1e-4)
    np.testing.assert_allclose(both.bse[labels], poisson.bse, rtol=1e-4)
    assert both.llf == pytest.approx(death.llf + poisson.llf - events @ np.log(subjects["years"]), abs=1e-4)


@pytest.mark.parametrize(
    ("transplant", "death", "common"),
    [
        # A factor is coded by all levels in one formula, and by contrasts in the other.
        ({"survival": "age:group"}, {"survival": "age + age:group", "association": "value:sex"}, {}),
        ({"baseline": "piecewise", "knots": 1}, {"baseline": "weibull", "survival": "ps(age)"}, {"strata": "trt"}),
        # The knots of both are bunched.
        ({"baseline": "spline", "knots": [3.0, 3.1]}, {"baseline": "spline", "knots": [0.1, 5.0]}, {}),
        ({"baseline": "piecewise"}, {"baseline": "spline", "association": "value + area"}, {}),
    ],
)
def test_a_likelihood_that_factorises_gives_the_separate_fits(transplant, death, common):
    defaults = {"survival": "1", "baseline": "constant", "knots": None, "association": "value"}
    given = {"transplant": {**defaults, **transplant, "association": None}, "death": {**defaults, **death}}
    by_event = {argument: {cause: given[cause][argument] for cause in given} for argument in defaults}
    both = model(**by_event, **common).fit_ml()
    assert both.converged
    for cause in CAUSES:
        separate = alone(cause, **given[cause], **common).fit_ml()
        expected, errors = of_cause(separate.params, cause), of_cause(separate.bse, cause)
        assert of_cause(both.params, cause).index.equals(expected.index)
        assert ((of_cause(both.params, cause) - expected).abs() < 0.02 * errors).all()
        np.testing.assert_allclose(both.baseline_hazard([1, 4])[cause], separate.baseline_hazard([1, 4])[cause], 0.02)


def test_events_that_share_no_marker_give_the_separate_fits():
    association = {"transplant": {"bili": None}, "death": {"albumin": None}}
    common = {"re_structure": "independent", "baseline": "weibull"}
    both = model(longitudinal=TWO_MARKERS, association=association, **common).fit_ml()
    total = 0.0
    for cause, marker in (("transplant", "albumin"), ("death", "bili")):
        separate = alone(cause, longitudinal={marker: TWO_MARKERS[marker]}, baseline="weibull").fit_ml()
        assert_same(both.params[separate.params.index], separate.params, 2e-3)
        total += separate.llf
    assert both.llf == pytest.approx(total, abs=0.01)


def test_dicts_of_equal_values_are_the_plain_model():
    plain = {"survival": "age + sex", "baseline": "spline", "knots": 2, "association": "value + value:sex"}
    dicts = {argument: dict.fromkeys(CAUSES, value) for argument, value in plain.items()}
    pd.testing.assert_series_equal(model(**dicts).fit(mstop=5).params, model(**plain).fit(mstop=5).params)
    left_out = model(survival={}, baseline={}, knots={}, association={}).fit_ml()
    pd.testing.assert_series_equal(left_out.params, model(survival="1").fit_ml().params)


@pytest.mark.parametrize(
    ("association", "transplant", "death"),
    [
        ({"albumin": None}, ["value[bili]"], ["value[bili]"]),
        ({"transplant": "area"}, ["area[bili]", "area[albumin]"], ["value[bili]", "value[albumin]"]),
        ({"albumin": None, "transplant": None}, [], ["value[bili]"]),
        ({"albumin": None, "death": {"albumin": "area"}}, ["value[bili]"], ["value[bili]", "area[albumin]"]),
        ({"albumin": None, "death": {"bili": "area"}}, ["value[bili]"], ["area[bili]"]),
    ],
)
def test_the_keys_of_association_name_markers_or_events(association, transplant, death):
    labels = model(longitudinal=TWO_MARKERS, association=association).fit(mstop=0).params.index
    assert [name for part, name in labels if part == "association[transplant]"] == transplant
    assert [name for part, name in labels if part == "association[death]"] == death


def test_a_name_of_both_an_event_and_a_marker_means_the_marker():
    names = {"longitudinal": {"death": "np.log(bili) ~ 1"}}
    assert model(**names, association={"death": None}).fit(mstop=0).selected_markers == []
    by_event = model(**names, association={"death": {"death": None}}).fit(mstop=0)
    assert terms_of(by_event.selected) - {("shared[death]", "year")} == {("association[transplant]", "value[death]")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survival": {"deaht": "age"}}, "survival has the key 'deaht', which names no event. Did you mean 'death'"),
        ({"baseline": {"x": "weibull"}}, "baseline has the key 'x', .* The events are 'transplant', 'death'"),
        ({"knots": {"x": 2}}, "knots has the key 'x'"),
        ({"association": {"x": None}}, "names no marker and no event"),
        ({"association": {"death": {"x": None}}}, r"association\['death'\] has the key 'x', which names no marker"),
        ({"baseline": {"death": "cox"}}, "baseline must be"),
        ({"baseline": {"death": "spline"}, "knots": {"transplant": 2}}, "'constant', the baseline of 'transplant'"),
        ({"event": "status == 2", "survival": {"death": "age"}}, "the event has no name"),
        ({"longitudinal": TWO_MARKERS, "association": {"bili": None, "death": "area"}}, "different values"),
        ({"survival": {"death": "sex"}, "association": "value * sex"}, "'sex' has no value"),
        ({"survival": {"death": "age"}, "candidates": "age"}, "also stands in a formula"),
    ],
)
def test_faulty_dicts_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_an_event_without_association_does_not_identify_a_shared_term():
    everywhere = {"longitudinal": "np.log(bili) ~ age", "shared": "year + age", "survival": {"death": "age"}}
    with pytest.raises(ValueError, match=r"collinear: 'longitudinal: age', 'shared: age', 'survival\[death\]: age'"):
        model(**everywhere, association={"transplant": None}).fit_ml()


def test_the_papers_booster_refuses_a_model_for_each_event():
    with pytest.raises(ValueError, match="a model for each event"):
        model(survival={"death": "age"}).fit(method="gradient", mstop=1)


def test_boosting_ends_at_the_maximum_and_never_picks_what_an_event_lacks(fitted, boosted):
    assert ((boosted.params - fitted.params).abs() < 0.3 * fitted.bse).all()
    assert boosted.loglike(PBC) == pytest.approx(fitted.llf, abs=0.1)  # which a hidden coefficient would change
    strong = model(survival={"transplant": "age + sex", "death": "trt"}, association={"death": None})
    possible = {("survival[transplant]", "age"), ("survival[transplant]", "sex"), ("survival[death]", "trt")}
    assert set(strong.stability_selection(q=1, cutoff=1, pairs=1, step=0.5).frequencies.index) == possible
    assert set(strong.fit(mstop=20, step=0.5).importance().index) <= possible


def test_always_and_refit_keep_to_each_events_terms():
    formulas = {"transplant": "age:group", "death": "age + age:group + sex"}
    by_event = model(survival=formulas, association={"transplant": None})
    refitted = by_event.fit(mstop=0, always=["age", "age:group"]).refit()
    direct = model(survival={**formulas, "death": "age + age:group"}, association={"transplant": None}).fit_ml()
    assert_same(refitted.params, direct.params, 1e-6)
    assert refitted.bootstrap(2).samples.columns.equals(refitted.params.index)
    with pytest.raises(ValueError, match=r"The parts that have 'sex' are 'survival\[death\]'"):
        by_event.fit(mstop=0, always=("survival[transplant]", "sex"))


def test_a_candidate_may_go_to_the_hazard_of_any_event():
    result = model(survival={"death": "sex"}, candidates="age").fit(mstop=10, step=0.5)
    assert result.params["survival[transplant]"].index.tolist() == ["age"]
    assert result.refit().params["survival[death]", "age"] > 0


def test_effects_are_those_of_each_events_terms(fitted):
    ratios = fitted.total_effect("trt", times=[1]).set_index("cause")["total"]
    assert ratios.to_dict() == pytest.approx(
        {"transplant": 1, "death": np.exp(fitted.params["survival[death]", "trt"])}
    )
    survival, association = {"transplant": "np.log(age)", "death": "age"}, {"death": "value + value:age"}
    result = model(survival=survival, association=association).fit_ml()
    curve = result.effect("age", part="survival[transplant]", values=[40, 50])["effect"]
    assert curve.diff().iloc[1] == pytest.approx(result.params["survival[transplant]", "np.log(age)"] * np.log(1.25))
    curve = result.effect("value:age", values=[50])["effect"]
    assert curve.item() == pytest.approx(result.params["association[death]"] @ [1, 50])


def test_nesting_is_judged_event_by_event(fitted):
    smaller = model(**{**BY_EVENT, "survival": {"death": "age"}, "baseline": {"death": "piecewise"}}).fit_ml()
    assert fitted.compare_lr_test(smaller)[2] == 4
    other = model(survival={"transplant": "sex"}, baseline={"death": "weibull"}, association=None).fit_ml()
    with pytest.warns(UserWarning, match=r"'sex' in survival\[transplant\].*weibull baseline of 'death'"):
        fitted.compare_lr_test(other)


def test_the_checks_judge_each_event_by_its_own_model():
    with pytest.warns(ModelWarning, match="survival lacks that main effect for 'transplant'"):
        model(survival={"death": "sex"}, association="value + value:sex")
    timed = {"association": {"death": "value + value:year"}, "baseline": {"transplant": "weibull"}}
    with pytest.warns(ModelWarning, match="neither survival nor the constant baseline"):
        model(**timed, survival={"transplant": "year"}).fit(mstop=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(**timed, survival={"death": "year"}).fit(mstop=0)
    assert not any("neither survival" in str(warning.message) for warning in caught)


def test_a_dict_confirms_only_the_baselines_that_it_names():
    early = PBC.assign(years=PBC["years"] ** 2, year=PBC["year"] ** 2)
    common = {"association": None, "re_formula": None}
    with pytest.warns(ModelWarning, match="constant baseline of 'death' does not fit"):
        model(early, baseline={"transplant": "spline"}, **common).fit_ml()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model(early, baseline={"transplant": "spline", "death": "constant"}, **common).fit_ml()
    assert "constant baseline of 'death' does not fit" in " ".join(str(result.summary()).split())
    assert not any("does not fit" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", ["fitted", "boosted"])
def test_a_saved_model_is_the_same(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "model.jmb", include_data=True)
    loaded = load(tmp_path / "model.jmb")
    pd.testing.assert_series_equal(loaded.params, result.params)
    assert str(loaded.summary()) == str(result.summary())
    assert_same(loaded.refit().params, result.refit().params)
    before, after = (fit.predict_incidence(PBC[PBC["id"] == 2], [5.0], landmark=0) for fit in (result, loaded))
    pd.testing.assert_frame_equal(before, after)
    assert before.notna().all(axis=None)


def test_whole_weights_are_copied_subjects_and_leave_out_the_score_tests():
    weighted = PBC.assign(weight=1 + PBC["id"] % 2)
    copied = pd.concat([PBC, PBC[PBC["id"] % 2 == 1].assign(id=lambda rows: -rows["id"])], ignore_index=True)
    by_event = {**BY_EVENT, "knots": {"death": [3.0, 6.0]}}
    with_weights = model(weighted, weights="weight", **by_event)
    result, expected = with_weights.fit_ml(), model(copied, **by_event).fit_ml()
    assert_same(result.params, expected.params, 1e-3)
    assert "re_formula" in " ".join(str(expected.summary()).split())
    assert "re_formula" not in " ".join(str(result.summary()).split())

    boosted = with_weights.fit(mstop=3)
    shares = boosted.loglike(weighted.assign(weight=1), per_subject=True)
    np.testing.assert_allclose(boosted.loglike(weighted, per_subject=True), shares * (1 + shares.index % 2))
    assert boosted.llf == pytest.approx(boosted.loglike(weighted))


def test_correlated_random_effects_are_not_nested_in_diagonal_ones():
    larger = model(re_formula=None, re_structure="diagonal", **BY_EVENT).fit_ml()
    smaller = model(re_formula=None, **{**BY_EVENT, "survival": "1"}).fit_ml()
    with pytest.warns(UserWarning, match="correlations between the random effects of a marker"):
        larger.compare_lr_test(smaller)
