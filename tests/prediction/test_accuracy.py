"""The AUC, the Brier score, their limits, and the observed risks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from jmboost.prediction.aalen_johansen import RiskSets, aalen_johansen, incidence
from jmboost.prediction.accuracy import Scored
from jmboost.prediction.sample import WeightedSample
from jmboost.prediction.validation import paired_risks, read_at_risk
from jmboost.prediction.window import Outcomes, Window

from ..support.models import aids_model, pbc_model
from . import studies


def random_scored(seed, is_complex, n=25):
    """Tied times and tied risks, two causes, and censoring up to the horizon of 6; also weights and clusters."""
    rng = np.random.default_rng(seed)
    end, cause = np.append(rng.integers(1, 9, n - 2), [2, 8]), np.append(rng.integers(0, 3, n - 2), [1, 0])
    has_event = (cause > 0) & (end <= 6)
    sample = WeightedSample(rng.uniform(0.3, 4, n), rng.permutation(n) % 8) if is_complex else WeightedSample.simple(n)
    outcomes = Outcomes(np.minimum(end, 6.0), has_event, has_event & (cause == 1), (cause == 0) & (end < 6), sample)
    return Scored(Window(0, 6, 1), outcomes, rng.integers(1, 10, n) / 10)


def literal_scores(outcomes, risk, frequency):
    end, _, case, lost = outcomes[:4]
    chance = np.ones(len(end))
    for time in np.unique(end[lost]):
        exposed = (end > time) | (lost & (end == time))
        chance[end >= time] *= 1 - frequency[lost & (end == time)].sum() / frequency[exposed].sum()
    weights = frequency * ~lost / chance
    pairs = np.outer(weights * case, weights * ~case)
    auc = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()
    return np.array([auc, weights @ (case - risk) ** 2 / frequency.sum()])


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.booleans())
def test_scores_and_their_influence_are_the_literal_ones(seed, is_complex):
    scored, ones = random_scored(seed, is_complex), np.ones(25)
    sample = scored.outcomes.sample

    def at(frequency):
        return literal_scores(scored.outcomes, scored.risk, sample.weight * frequency)

    np.testing.assert_allclose(scored.scores(), at(ones))
    steps = 1e-5 * (np.unique(sample.cluster)[:, None] == sample.cluster)
    slopes = np.array([at(ones + step) - at(ones - step) for step in steps]) / 2e-5
    np.testing.assert_allclose([scored.auc.influence, scored.brier.influence], slopes.T, atol=1e-8)
    x, y = scored.roc()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(scored.auc.value)


@pytest.mark.parametrize(
    ("landmark", "horizon", "auc", "brier"),
    [
        (0, 13, 0.7525845342230637, 0.18826997294223696),
        (6, 16.5, 0.6977150427887855, 0.2022890821536463),
        (2, 12.07, 0.7368105759271908, 0.18283201923513487),
    ],
)
def test_scores_match_scikit_survival(landmark, horizon, auc, brier, aids):
    """The figures are from cumulative_dynamic_auc and brier_score of scikit-survival 0.28, on the same risks.

    It takes a subject who is censored exactly at the horizon for lost, as we do at a horizon just after that.
    """
    window, table = Window(landmark, horizon + 1e-4, 0), aids_model()._design.table
    table = table.take(window.at_risk(table))
    risk = np.exp(-aids.groupby("patient")["CD4"].first()[table.ids].to_numpy() / 5)
    np.testing.assert_allclose(Scored(window, window.outcomes(table), risk).scores(), [auc, brier], rtol=1e-12)


def test_the_error_of_a_paired_difference_is_that_of_a_bootstrap(pbc):
    results = studies.fit("three normal"), pbc_model(survival="1", re_formula="1").fit_ml()
    scores = results[0].accuracy(pbc, 2, 8, interval=True, against=results[1])
    alone = [result.accuracy(pbc, 2, 8) for result in results]
    np.testing.assert_allclose(scores[["auc_difference", "brier_difference"]], alone[0] - alone[1], atol=1e-12)

    fits = [result._fit for result in results]
    scored = paired_risks(fits, [read_at_risk(fit, pbc, None, 2, 8, None) for fit in fits])
    n, samples = len(scored[0].risk), []
    for rows in np.random.default_rng(0).integers(n, size=(600, n)):
        first, other = (Scored(s.window, s.outcomes.take(rows), s.risk[rows]) for s in scored)
        samples.append([first.auc.value, first.brier.value, first.auc.value - other.auc.value])
    widths = [scores[f"{name}_upper"] - scores[f"{name}_lower"] for name in ("auc", "brier", "auc_difference")]
    np.testing.assert_allclose(widths, 2 * 1.96 * np.std(samples, axis=0), rtol=0.1)


def test_a_row_for_each_landmark(aids, aids_ml):
    table = aids_ml.accuracy(aids, [2, 6], 12, interval=True)
    assert list(table) == ["auc", "brier", "auc_lower", "auc_upper", "brier_lower", "brier_upper"]
    pd.testing.assert_series_equal(table.loc[6], aids_ml.accuracy(aids, 6, 12, interval=True), check_names=False)
    moving = aids_ml.accuracy(aids, [2, 6], [8, 12])
    assert moving.loc[6].tolist() == [12, *table.loc[6, ["auc", "brier"]]] and moving.index.name == "landmark"
    with pytest.raises(ValueError, match="2 landmarks and 3 horizons"):
        aids_ml.accuracy(aids, [2, 6], [8, 12, 14])


def test_results_are_compared_on_the_same_subjects_and_outcomes(pbc):
    result, by_sex = (pbc_model(survival=terms, re_formula="1").fit_ml() for terms in ("age", "sex"))
    with pytest.warns(UserWarning, match="Dropped 1 subject|Only one of the two results can score 1 subject"):
        scores = by_sex.accuracy(pbc.assign(age=pbc["age"].mask(pbc["id"] == 2)), 2, 8, against=result)
    pd.testing.assert_series_equal(scores, by_sex.accuracy(pbc[pbc["id"] != 2], 2, 8, against=result))
    with pytest.raises(ValueError, match="different outcomes"):
        result.accuracy(pbc, 2, 8, against=pbc_model(event="status > 0", re_formula="1").fit_ml())
    with pytest.raises(ValueError, match="result of another fit"):
        result.accuracy(pbc, 2, 8, against="sex")


def test_only_those_under_observation_are_scored_and_only_from_what_was_known():
    result, visits, rows = studies.fit("cohort"), studies.lab_values(), studies.start_stop_rows()
    landmark, horizon = 0.8, 6
    current = rows[(rows["start"] <= landmark) & (rows["years"] > landmark)].set_index("id", drop=False)
    last = rows.groupby("id").last().loc[current.index]
    is_away = (current["years"] < last["start"]).to_numpy()
    end, dies = np.where(is_away, current["years"], last["years"]), ~is_away & (last["status"] == 2).to_numpy()
    assert is_away.any() and len(current) < rows[rows["years"] > landmark]["id"].nunique()

    known = rows[rows["id"].isin(current.index) & (rows["start"] <= landmark)].drop(columns="status")
    visits_known = visits[visits["id"].isin(current.index)]
    risk = 1 - result.predict_survival(visits_known, horizon, landmark, survival_data=known, draws=0)["survival"]
    case = dies & (end <= horizon)
    outcomes = np.minimum(end, horizon), case, case, ~dies & (end < horizon)
    expected = literal_scores(outcomes, risk.to_numpy(), np.ones(len(risk)))
    np.testing.assert_allclose(result.accuracy(visits, landmark, horizon, survival_data=rows), expected, atol=1e-9)


def test_cross_validation_of_a_cohort_with_two_markers():
    options = {"data": studies.lab_values(), "survival_data": studies.start_stop_rows(), "entry": "start"}
    model = studies.model("bili", "albumin", survival="age + drug", re_formula="1", **options)
    apparent = model.fit_ml().accuracy(options["data"], 2, 6, survival_data=options["survival_data"])
    np.testing.assert_allclose(model.cross_validate(2, 6, folds=3, method="ml"), apparent, atol=0.03)


def test_kaplan_meier_with_entry_matches_statsmodels(pbc):
    subjects = pbc.groupby("id").first().assign(years=lambda table: table["years"].round(1) + 0.1)
    subjects["start"] = np.random.default_rng(0).uniform(0, subjects["years"] / 2)
    table = pbc_model(
        pbc[["id", "year", "bili"]], survival_data=subjects.drop(columns=["year", "bili"]).reset_index(), entry="start"
    )
    observed = aalen_johansen(table._design.table, 1)
    expected = SurvfuncRight(subjects["years"], subjects["status"] == 2, entry=subjects["start"])
    np.testing.assert_allclose(1 - observed.risk, [expected.surv_prob] * 2)
    np.testing.assert_array_equal(observed.at_risk, expected.n_risk)
    half = 1.959964 * expected.surv_prob_se / (expected.surv_prob * np.log(expected.surv_prob))
    np.testing.assert_allclose(1 - observed.lower[0], expected.surv_prob ** np.exp(half), rtol=1e-6)


def test_aalen_johansen_matches_statsmodels(pbc):
    subjects = pbc.groupby("id").first()
    end, cause = subjects["years"].round(1).to_numpy() + 0.1, subjects["status"].to_numpy()
    steps = incidence(RiskSets.since(0.0, end, cause, 2, WeightedSample.simple(len(end))))
    expected = CumIncidenceRight(end, cause)
    rows = np.searchsorted(expected.times, steps.times)
    np.testing.assert_allclose(steps.risk[1:], np.array(expected.cinc)[:, rows])
    np.testing.assert_allclose(np.sqrt(steps.variance[1:]), np.array(expected.cinc_se)[:, rows], atol=1e-8)


def test_calibration_without_censoring_is_a_share_with_wilsons_limits():
    from statsmodels.stats.proportion import proportion_confint

    case = np.arange(31) % 4 == 3
    case[:11] = False
    outcomes = Outcomes(
        np.where(case, np.linspace(1, 5, 31), 6.0), case, case, np.zeros(31, dtype=bool), WeightedSample.simple(31)
    )
    groups = Scored(Window(0, 6, 0), outcomes, np.linspace(0, 1, 31)).calibration(3)
    assert groups.size.tolist() == [11, 10, 10]
    np.testing.assert_allclose(groups.observed, [0, 0.3, 0.2])
    expected = proportion_confint([0, 3, 2], groups.size, method="wilson")
    np.testing.assert_allclose([groups.lower, groups.upper], expected, atol=1e-9)
