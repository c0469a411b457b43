"""Sampling weights and clusters in scores, mean curves and figures.

One fit is applied to a table with whole-number weights, and to one in which each subject is copied so many times.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from jmboost import ModelWarning, compare, datasets
from jmboost.prediction.aalen_johansen import RiskSets, incidence
from jmboost.prediction.residuals import nelson_aalen
from jmboost.prediction.sample import WeightedSample
from jmboost.tables.table import Block, Intervals

from ..support.models import CAUSES, pbc_model


@cache
def weighted():
    """Survivors weigh more, as in a case-cohort study. Each subject is a cluster of its own."""
    pbc = datasets.load_pbc()
    start = pbc["years"].clip(upper=3) * (pbc["id"] % 7) / 8
    return pbc.assign(w=1 + (pbc["status"] == 0) * (1 + pbc["id"] % 3), site=pbc["id"], start=start)


def copied(rows, times):
    """The copies of a subject share its cluster."""
    copies = [rows[times > k].assign(id=lambda frame, k=k: frame["id"] + 1000 * k) for k in range(np.max(times))]
    return pd.concat(copies, ignore_index=True).drop(columns="w")


def model(data=None, **changes):
    options = {"weights": "w", "cluster": "site", "re_formula": "1", "event": CAUSES, **changes}
    return pbc_model(weighted() if data is None else data, **options)


@cache
def fit(**changes):
    return model(**changes).fit_ml()


def same_cohort():
    """Tables that stand for the same subjects as ``weighted()``, and are worth the same."""
    rows = weighted()
    left_out = rows.query("id < 20").assign(id=lambda frame: frame["id"] + 5000, w=0, years=-1.0)
    return copied(rows, rows["w"]), pd.concat([rows.assign(w=rows["w"] * 0.37), left_out], ignore_index=True)


def drawn(figure):
    """The coordinates of all lines, bars and bands."""
    shapes = [line.get_xydata() for panel in figure.axes for line in panel.lines]
    shapes += [path.vertices for panel in figure.axes for band in panel.collections for path in band.get_paths()]
    return np.vstack(shapes).astype(float)


def test_accuracy_and_its_limits():
    def scores(rows):
        return fit().accuracy(rows, [1, 2], 7, cause="death", interval=True, against=fit(survival="sex"))

    expected = scores(weighted())
    for rows in same_cohort():
        pd.testing.assert_frame_equal(scores(rows), expected, rtol=1e-6)
    assert (scores(weighted().drop(columns="w"))["brier"] > 1.2 * expected["brier"]).all()


def test_copies_in_one_cluster_leave_the_limits_of_an_outside_cohort_unchanged():
    outside, twice = weighted().drop(columns=["w", "site"]), copied(weighted(), np.full(len(weighted()), 2))
    expected = fit().accuracy(outside, 2, 7, interval=True)
    pd.testing.assert_series_equal(fit().accuracy(twice, 2, 7, interval=True), expected, rtol=1e-6)
    apart = fit().accuracy(twice.drop(columns="site"), 2, 7, interval=True)
    widths = [scores["auc_upper"] - scores["auc_lower"] for scores in (expected, apart)]
    assert widths[0] / widths[1] == pytest.approx(np.sqrt(2), rel=0.01)
    np.testing.assert_allclose(drawn(fit().plot_fit(twice)), drawn(fit().plot_fit(outside)), atol=2e-3)


def test_one_cluster_is_scored_as_independent_subjects_and_few_warn():
    rows = weighted()
    expected = fit().accuracy(rows, 2, 7, interval=True)
    pd.testing.assert_series_equal(fit().accuracy(rows.assign(site="new"), 2, 7, interval=True), expected)
    few = rows.assign(site=rows["id"] % 5)
    for call in (lambda: fit().accuracy(few, 2, 7, interval=True), lambda: fit().plot_roc(few, 2, 7)):
        with pytest.warns(ModelWarning, match="only 5 clusters of 'site'"):
            call()
    with pytest.warns(ModelWarning, match="a group are in only 12 clusters"):
        fit().plot_fit(rows.assign(site=rows["id"] % 24, arm=rows["id"] % 2), by="arm")


def test_a_fit_without_weights_is_compared_under_those_of_the_other():
    rows, plain = weighted(), fit(weights=None, cluster=None)
    scores = plain.accuracy(rows, 2, 7, against=fit())
    np.testing.assert_allclose(scores[["auc", "brier"]], plain.accuracy(copied(rows, rows["w"]), 2, 7), rtol=1e-6)
    assert scores["brier_difference"] == pytest.approx(-fit().accuracy(rows, 2, 7, against=plain)["brier_difference"])
    for name, change in (("weights", {"weights": "age"}), ("clusters", {"cluster": "age"})):
        other = model(rows.assign(age=rows["age"].round()), **change).fit(mstop=1)
        with pytest.raises(ValueError, match=f"different {name}"):
            fit().accuracy(rows.assign(age=rows["age"].round()), 2, 7, against=other)


@pytest.mark.parametrize("entry", [None, "start"])
@pytest.mark.parametrize("name", ["mean_marker", "mean_survival", "mean_incidence"])
def test_mean_curves(name, entry):
    """The tolerance is that of the sampled random effects, and of the subjects sampled for the limits."""
    mean = getattr(fit(entry=entry) if entry else fit(), name)
    expected = mean(weighted(), [3, 9])
    for rows in same_cohort():
        pd.testing.assert_frame_equal(mean(rows, [3, 9]), expected, rtol=0, atol=1e-3)


def test_a_mean_is_the_weighted_mean_of_the_subjects_own_curves():
    subjects = pd.DataFrame({"age": [30, 70], "sex": "f", "trt": [0, 1], "w": [9, 1]})
    for mean, name in ((fit().mean_survival, "survival"), (fit().mean_marker, "marker")):
        by_age = mean(subjects, 8, by="age")[name]
        assert mean(subjects, 8)[name].item() == pytest.approx(by_age @ [0.9, 0.1], abs=2e-4)
        assert mean(subjects.drop(columns="w"), 8)[name].item() == pytest.approx(by_age.mean(), abs=2e-4)


@pytest.mark.parametrize("entry", [None, "start"])
def test_the_figure_of_the_fit(entry):
    result = fit(entry=entry) if entry else fit()
    expected = drawn(result.plot_fit(weighted(), by="trt"))
    for rows in same_cohort():
        np.testing.assert_allclose(drawn(result.plot_fit(rows, by="trt")), expected, atol=1e-3)


def test_roc_and_calibration():
    copies, scaled = same_cohort()
    roc, groups = drawn(fit().plot_roc(weighted(), 2, 7)), drawn(fit().plot_calibration(weighted(), 2, 7, groups=3))
    for rows in (copies, scaled):
        np.testing.assert_allclose(drawn(fit().plot_roc(rows, 2, 7)), roc, atol=1e-9)
        np.testing.assert_allclose(drawn(fit().plot_calibration(rows, 2, 7, groups=3)), groups, atol=1e-6)


def test_the_diagnostics_describe_the_cohort():
    """Unweighted, the sample has too many events: its martingale residuals and Cox-Snell curve lie too high."""
    rows = weighted()
    one_cause = {"event": "status == 2", "baseline": "weibull"}
    figures = [
        each.fit_ml().plot_diagnostics()
        for each in (model(**one_cause), model(copied(rows, rows["w"]), weights=None, **one_cause))
    ]
    martingale, copies = (figure.axes[4].lines[0].get_xydata() for figure in figures)
    np.testing.assert_allclose(martingale, copies, atol=1e-3)
    steps = figures[0].axes[5].lines[0].get_xydata()
    assert np.interp(0.5, *steps.T) == pytest.approx(0.5, abs=0.1)


def test_the_units_of_hazard_ratios_are_the_cohorts_standard_deviations():
    """Apart from Bessel's correction, which counts the subjects of the sample."""
    rows, options = weighted(), {"event": "status == 2", "association": "value + area"}
    models = model(**options), model(copied(rows, rows["w"]), weights=None, **options)
    units, expected = (each.fit_ml().hazard_ratios(per="sd")["per"] for each in models)
    pd.testing.assert_series_equal(units, expected, rtol=1 / (2 * 312))


def test_cross_validation_scores_the_cohort():
    scores = model().cross_validate(2, 7, folds=3, method="ml")
    np.testing.assert_allclose(scores, fit().accuracy(weighted(), 2, 7), atol=0.015)
    scaled = model(same_cohort()[1]).cross_validate(2, 7, folds=3, method="ml")
    pd.testing.assert_series_equal(scaled, scores, rtol=1e-5)


def test_a_validation_table_is_weighted():
    rows = weighted()
    training, held_out = model(rows.query("id % 2 == 0")), rows.query("id % 2 == 1")
    tables = held_out, copied(held_out, held_out["w"])
    with pytest.warns(UserWarning, match="grid"):
        tuned, expected = (training.tune(grid=[1, 3], validation=table).table for table in tables)
    pd.testing.assert_frame_equal(tuned, expected, rtol=1e-5)


def test_robust_variances_are_the_squared_derivatives_in_each_clusters_weight():
    """With ties, late entry, gaps, two causes, and a last time at which everyone at risk has an event."""
    rng, n = np.random.default_rng(0), 40
    end, cause = np.append(rng.integers(4, 12, n - 1), 13.0), np.append(rng.integers(0, 3, n - 1), 2)
    start = np.column_stack([rng.integers(0, 2, n), np.minimum(end - 1, rng.integers(3, 7, n))])
    rows = Intervals(np.repeat(np.arange(n), 2), start.ravel(), np.column_stack([[3] * n, end]).ravel(), Block.empty(0))
    sample = WeightedSample(rng.uniform(0.2, 5, n), rng.permutation(n) % 9)
    times = np.unique(end[cause > 0])

    def literal(weight):
        at_risk = ((rows.start < times[:, None]) & (times[:, None] <= rows.stop)) @ weight[rows.subject]
        hazard = np.array(
            [((end == times[:, None]) & is_case) @ weight for is_case in (cause > 0, cause == 1, cause == 2)]
        )
        before = np.append(1, np.cumprod(1 - hazard[0] / at_risk)[:-1])
        from_zero = np.cumsum(hazard[0] / ((end >= times[:, None]) @ weight))
        return np.vstack([np.cumsum(before * hazard / at_risk, axis=1), from_zero])

    steps = 1e-5 * sample.weight * (np.arange(9)[:, None] == sample.cluster)
    variance = sum(((literal(sample.weight + step) - literal(sample.weight - step)) / 2e-5) ** 2 for step in steps)
    found = incidence(RiskSets(rows, end, cause, 2, sample))
    np.testing.assert_allclose(found.risk, literal(sample.weight)[:3])
    np.testing.assert_allclose(found.variance, variance[:3], atol=1e-10)

    curve = nelson_aalen(end, cause > 0, sample)
    shown = np.isin(times, curve.x)
    hazard, upper = (values[np.isin(curve.x, times)] for values in (curve.mean, curve.upper))
    np.testing.assert_allclose(hazard, literal(sample.weight)[3, shown])
    np.testing.assert_allclose(np.log(upper / hazard) * hazard / 1.959964, np.sqrt(variance[3, shown]), rtol=1e-6)


@pytest.mark.parametrize(("absent", "named"), [("cluster", "weights="), ("weights", "cluster=")])
def test_a_pseudo_likelihood_is_not_compared(absent, named):
    result, plain = fit(**{absent: None}), fit(weights=None, cluster=None)
    assert not hasattr(result, "aic") and not hasattr(result, "bic") and hasattr(plain, "aic")
    for call in (
        lambda: result.aic,
        lambda: result.bic,
        lambda: compare({"plain": plain, "other": result}),
        lambda: result.compare_lr_test(plain),
        lambda: plain.compare_lr_test(result),
    ):
        with pytest.raises(ValueError, match=rf"A fit with {named} has no .*wald_test\(\)"):
            call()
