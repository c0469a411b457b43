"""Dynamic predictions from one marker, and their accuracy."""

import numpy as np
import pandas as pd
import pytest

from jmboost import JointBoost, simulate
from jmboost.prediction.validation import scored_risks

from ..support import brute
from ..support.models import CAUSES, JM, aids_model, model_of, pbc_model
from ..support.truth import COLUMNS, SCENARIOS, draw
from .patient import quantiles

TIMES = [3.0, 6.5, 12.0]


@pytest.mark.parametrize(
    "fit",
    [
        lambda: pbc_model(baseline="weibull").fit_ml(),
        lambda: pbc_model(baseline="piecewise", knots=[2, 5], association=["value", "area"]).fit(mstop=20),
    ],
)
@pytest.mark.parametrize(
    ("id", "landmark", "measured"), [(2, 2.5, True), (4, 0.0, True), (7, 0.0, False), (7, 1.0, False)]
)
def test_predictions_are_the_brute_force_integrals(fit, id, landmark, measured, pbc):
    result, rows = fit(), pbc[pbc["id"] == id]
    visits = rows[(rows["year"] <= landmark) & measured]
    subject = brute.Subject(result, rows.iloc[0], visits, corners=[2, 5])
    b, probability, _ = subject.posterior(landmark, size=101)
    new = (rows if measured else rows.head(1).assign(bili=np.nan)).drop(columns=["years", "status", "futime"])
    survival, marker = (
        call(new, TIMES, landmark, draws=0) for call in (result.predict_survival, result.predict_marker)
    )
    assert list(survival) == ["id", "time", "survival", "lower", "upper"] and list(marker)[2] == "marker"
    for j, time in enumerate(TIMES):
        values = np.exp(-subject.cumulative(b, landmark, time))
        assert survival["survival"][j] == pytest.approx(probability @ values, abs=1e-3)
        np.testing.assert_allclose(survival.loc[j, ["lower", "upper"]], quantiles(values, probability), atol=0.025)
        values = subject.marker(b, np.array([time]))[:, 0]
        assert marker["marker"][j] == pytest.approx(probability @ values, abs=1e-3)
        limits = quantiles(values, probability)
        np.testing.assert_allclose(marker.loc[j, ["lower", "upper"]], limits, atol=0.04 * np.ptp(limits))


def test_incidences_are_the_brute_force_integrals_and_sum_to_one(competing, pbc):
    rows = pbc[pbc["id"] == 5]
    subject = brute.Subject(competing, rows.iloc[0], rows[rows["year"] <= 1.5])
    b, probability, _ = subject.posterior(1.5, size=41)
    predicted = competing.predict_incidence(rows, 9, 1.5).set_index("cause")["incidence"]
    t, w = brute.time_nodes(1.5, 9)
    alive = np.column_stack([np.exp(-subject.cumulative(b, 1.5, s)) for s in t])
    for cause in CAUSES:
        expected = probability @ (np.exp(subject.log_hazard(f"[{cause}]", b, t)) * alive) @ w
        assert predicted[cause] == pytest.approx(expected, abs=1e-3)

    incidence, survival = (
        call(pbc, TIMES, 2, draws=0) for call in (competing.predict_incidence, competing.predict_survival)
    )
    assert list(incidence) == ["id", "time", "cause", "incidence", "lower", "upper"]
    np.testing.assert_allclose(
        incidence.groupby(["id", "time"])["incidence"].sum() + survival["survival"].to_numpy(), 1, atol=1e-9
    )


def test_survival_and_auc_match_jm(aids, aids_ml):
    reference = JM["dynamic_prediction"]
    for patient, figures in reference["patients"].items():
        predicted = aids_ml.predict_survival(aids[aids["patient"] == int(patient)], [int(t) for t in figures], 6)
        error = np.abs(predicted[["survival", "lower", "upper"]].to_numpy() - list(figures.values()))
        assert (error < [0.02, 0.06, 0.06]).all()
    assert aids_ml.accuracy(aids, 6, 12)["auc"] == pytest.approx(reference["auc_6_to_12"], abs=0.03)


def test_parameter_draws_add_the_uncertainty_of_the_estimates():
    sim = simulate(60, noise=0, random_sd=0, lambda0=0.3, random_state=0)
    result = model_of(sim).fit_ml()
    # So far outside the data, the variance of x'beta dominates, and it is known from the covariance.
    new = sim.data.head(1).assign(y=np.nan, long_1=30.0, Intercept=1.0)
    with_draws, without = (result.predict_marker(new, 0, draws=draws).iloc[0] for draws in (1000, 0))
    terms = result.params[["longitudinal", "shared"]].index
    x = new[terms.get_level_values(1)].to_numpy()[0]
    variance = x @ result.cov_params().loc[terms, terms] @ x + result.cov_re.iloc[0, 0]
    assert with_draws["marker"] == without["marker"]
    assert with_draws["upper"] - with_draws["lower"] == pytest.approx(2 * 1.96 * variance**0.5, rel=0.1)
    assert without["upper"] - without["lower"] == pytest.approx(2 * 1.96 * result.cov_re.iloc[0, 0] ** 0.5, abs=0.01)


def test_hard_integrals_match_the_finest_rule(competing, pbc, monkeypatch):
    """With one visit and a far horizon, coarse rules can agree with each other by chance."""
    first = pbc[pbc["day"] == 0]

    def values():
        return competing.loglike(first, per_subject=True), competing.predict_survival(first.head(80), 12, draws=0)[
            "survival"
        ]

    loglike, survival = values()
    monkeypatch.setattr("jmboost.likelihood.integral.quadrature._WIDTHS", (-1,) * 6)
    finest = values()
    assert np.abs(loglike - finest[0]).max() < 1e-4 and np.abs(survival - finest[1]).max() < 1e-3


def test_a_visit_after_the_landmark_changes_nothing(pbc):
    result = pbc_model(longitudinal="np.log(bili) ~ albumin + C(stage)").fit_ml()
    table = pbc[pbc["id"] < 12]
    changed = table.copy()
    changed.loc[changed["year"] > 2, ["bili", "albumin", "stage", "years"]] = [0.0, np.nan, 9, 1.0]
    for call in (result.predict_survival, result.predict_marker):
        for other in (changed, table[table["year"] <= 2]):
            pd.testing.assert_frame_equal(
                call(table, TIMES, 2, draws=10), call(other, TIMES, 2, draws=10), check_exact=True
            )


def test_the_default_landmark_is_the_last_visit(aids, aids_boosted):
    table = aids[aids["patient"].isin([1, 3])]  # last seen at 12 and at 6
    together = aids_boosted.predict_survival(table, [12, 15])
    apart = [aids_boosted.predict_survival(table[table["patient"] == p], [12, 15], s) for p, s in ((1, 12), (3, 6))]
    pd.testing.assert_frame_equal(together, pd.concat(apart, ignore_index=True), atol=1e-6)
    assert together.iloc[0, 2:].tolist() == pytest.approx([1, 1, 1])
    with pytest.warns(UserWarning, match="before the landmark, the last visit, of 1 subject .ids 1"):
        assert len(aids_boosted.predict_survival(table, [9, 15])) == 3


def test_times_out_of_range(aids, aids_boosted):
    assert aids_boosted.predict_survival(aids.head(3), 0, 0)["survival"].item() == pytest.approx(1)
    assert aids_boosted.predict_incidence(aids.head(3), 6, 6)["incidence"].item() == 0
    with pytest.raises(ValueError, match="lie before the landmark 6"):
        aids_boosted.predict_survival(aids, [3, 9], 6)
    with pytest.warns(UserWarning, match="far past the longest follow-up"):
        aids_boosted.predict_marker(aids.head(3), 100)
    for times in ([], [np.nan], "soon", [[9]], -1, pd.Timedelta(days=3)):
        with pytest.raises(ValueError, match="times must be finite numbers"):
            aids_boosted.predict_survival(aids, times)


def test_the_marker_needs_its_visit_level_covariates(pbc):
    result = pbc_model(longitudinal="np.log(bili) ~ albumin").fit_ml()
    new = pbc.head(1).assign(bili=np.nan, albumin=np.nan)
    assert len(result.predict_survival(new, 1)) == 1
    with pytest.raises(ValueError, match="depends on 'albumin'"):
        result.predict_marker(new, 1)


def test_the_papers_booster_points_to_refit(aids, aids_paper):
    for call in (
        aids_paper.predict_survival,
        aids_paper.predict_marker,
        aids_paper.predict_incidence,
        aids_paper.accuracy,
    ):
        with pytest.raises(ValueError, match=r"distribution of the random effects.*refit\(\)"):
            call(aids, 6, 12)
    assert len(aids_paper.refit().predict_survival(aids.head(3), 18)) == 1


@pytest.mark.parametrize(("name", "cause"), [("value", None), ("two causes", "b")])
def test_predictions_are_calibrated(name, cause):
    log_hazards, options, _ = SCENARIOS[name]
    result = JointBoost.from_formula(
        "y ~ 1", "x2 + x3", "x1 + t", data=draw(6000, 0, log_hazards), **COLUMNS, **options
    ).fit_ml()
    new = draw(6000, 1, log_hazards)  # no one is censored before time 2
    outcome = new.groupby("id").first().query("T > 0.6")
    predicted = result.predict_incidence(new[new["id"].isin(outcome.index)], 2, 0.6, draws=0)
    risk = predicted[predicted["cause"] == (cause or "status == 1")].set_index("id")["incidence"]
    case = (outcome["T"] <= 2) & (outcome["status"] == len(log_hazards))
    groups = pd.DataFrame({"risk": risk, "case": case}).groupby(pd.qcut(risk, 5), observed=True).mean()
    assert (np.abs(groups["case"] - groups["risk"]) < 4 * np.sqrt(groups["risk"] * 5 / len(risk))).all()

    scores = result.accuracy(new, 0.6, 2, cause=cause)
    assert scores["brier"] == pytest.approx(np.mean((case - risk) ** 2), abs=1e-6)
    assert scores["auc"] == pytest.approx(np.mean(risk[case].to_numpy()[:, None] > risk[~case].to_numpy()), abs=1e-4)
    calibration = scored_risks(result._fit, new, None, 0.6, 2, cause).calibration(5)
    np.testing.assert_allclose(np.transpose([calibration.predicted, calibration.observed]), groups, atol=2e-3)


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        ((6, 6), {}, "after the landmark"),
        ((6, 22), {}, "followed past"),
        ((6, 6.001), {}, "No event"),
        ((30, 40), {}, "there are none: follow-up runs from 0 to 21.4"),
        ((6, 12), {"cause": "x"}, "no cause 'x'"),
    ],
)
def test_a_window_without_an_answer_is_refused(window, options, message, aids, aids_ml):
    with pytest.raises(ValueError, match=message):
        aids_ml.accuracy(aids, *window, **options)


def test_cross_validation_is_not_fooled_by_noise(aids):
    noise = np.random.default_rng(0).standard_normal((468, 150))[aids["patient"]]
    table = pd.concat([aids, pd.DataFrame(noise).add_prefix("gene")], axis=1)
    model, options = aids_model(table, survival="each('gene*')"), {"mstop": 80, "step": 1}
    assert (
        model.cross_validate(2, 12, folds=3, **options)["auc"]
        < model.fit(**options).accuracy(table, 2, 12)["auc"] - 0.1
    )


@pytest.mark.parametrize("options", [{"step": 1}, {"method": "ml"}, {"method": "gradient", "mstop": 20, "refit": True}])
def test_cross_validated_scores_are_near_the_apparent_ones(options, aids, aids_ml):
    np.testing.assert_allclose(
        aids_model().cross_validate(6, 12, folds=3, **options), aids_ml.accuracy(aids, 6, 12), atol=0.03
    )


def test_residuals_are_posterior_means(pbc, competing):
    rows = pbc[pbc["id"] == 3]
    subject = brute.Subject(competing, rows.iloc[0], rows)
    b, probability, _ = subject.posterior(rows["years"].iloc[0], "[death]")
    np.testing.assert_allclose(competing.random_effects.loc[3], probability @ b, atol=1e-4)
    assert competing.resid_cox_snell.loc[3].sum() == pytest.approx(
        probability @ subject.cumulative(b, 0, rows["years"].iloc[0]), abs=1e-4
    )
    np.testing.assert_allclose(competing.resid_martingale[list(CAUSES)].sum(), 0, atol=0.01)  # the score of log_rate


def test_a_later_visit_does_not_decide_what_is_subject_level(pbc):
    pbc["weight"] = 60.0 + pbc["id"] % 7
    result, rows = pbc_model(pbc, longitudinal="np.log(bili) ~ weight").fit_ml(), pbc[pbc["id"] == 2].copy()
    rows["weight"] = np.where(rows["year"] > 2, 90, np.where(rows["year"] > 0, np.nan, 62))
    with_later, without = (result.predict_survival(table, 5, 2) for table in (rows, rows[rows["year"] <= 2]))
    pd.testing.assert_frame_equal(with_later, without)


@pytest.mark.parametrize("options", [{"method": "ml"}, {"mstop": 5, "always": "site", "refit": True}])
def test_a_fold_may_lack_the_reference_level(options, pbc):
    pbc["site"] = np.where(pbc["id"] == 1, "a", np.where(pbc["trt"] == 1, "b", "c"))
    assert 0.7 < pbc_model(pbc, survival="site + age").cross_validate(0.5, 6, folds=3, **options)["auc"] < 1
