"""The quadrature over time, the forms and the search for breakpoints, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import hyp1f1

from jmboost.design.breakpoints import find_breakpoints
from jmboost.likelihood.hazard.baseline import Baseline, BaselineByCause
from jmboost.likelihood.hazard.forms import FORMS, UNITS, Form, apply_forms
from jmboost.likelihood.hazard.pieces import Edges, Pieces, Spans
from jmboost.likelihood.hazard.strata import Baselines
from jmboost.likelihood.hazard.time_rule import TimeRule

shares = st.floats(0.001, 0.999)


def spans(*rows):
    subject, start, stop = np.array(rows, dtype=float).reshape(-1, 3).T
    return Spans(subject.astype(int), start, stop)


@settings(max_examples=60)
@given(st.floats(0.5, 4), st.floats(-3, 3), st.sampled_from([0, 1e-6, 0.01, 0.3, 0.9]), st.lists(shares, max_size=30))
def test_a_weibull_hazard_is_integrated_from_any_entry_and_over_any_rows(shape, growth, entry, cuts):
    def cumulative(t):
        return t**shape * hyp1f1(shape, shape + 1, growth * t)

    cuts = Edges.by_subject(np.zeros(len(cuts)), np.array(cuts))
    _, times, weights, *_ = TimeRule(np.empty(0), 10, True, 1.0).nodes(spans(0, entry, 1), np.ones(1), [cuts])
    integral = weights @ (shape * times ** (shape - 1) * np.exp(growth * times))
    assert integral == pytest.approx(cumulative(1.0) - cumulative(entry), rel=2e-5)
    assert (np.diff(times) >= 0).all() and times[0] > entry


def test_each_subject_gets_the_nodes_that_it_needs():
    many = [(1, j / 500, (j + 1) / 500) for j in range(500)]
    at_risk, end = spans((0, 0, 1), *many, (3, 0.1, 0.2), (3, 0.7, 0.9)), np.array([1, 1, 0.5, 0.9])
    rows, times, weights, *_ = TimeRule(np.empty(0), 10, False, 1.0).nodes(at_risk, end, [])
    assert rows.counts[:3].tolist() == [11, 1001, 1]
    np.testing.assert_allclose(rows.sums(weights * times), [0.5, 0.5, 0, 0.015 + 0.16])
    np.testing.assert_array_equal(times[rows.edges[1:] - 1], end)
    assert not weights[rows.edges[1:] - 1].any()


def test_forms_of_a_curve_that_jumps_at_a_breakpoint_and_between_rows():
    """sin(t) + 3 [t > 2] + t dose, where the dose of subject 1 goes from 0 to 1 after time 2.3."""

    def curves(subject, t, at):
        return (np.sin(t) + 3 * (t > 2) + t * (subject == 1) * (at > 2.3))[None]

    subject, t = np.repeat([0, 1], 6), np.tile([0.4, 2.0, 2.3, 3.0, 3.3, 4.0], 2)
    pieces = Pieces([Edges(np.array([2.0]))], Edges(np.array([2.3]), np.array([1])), 4.0)
    forms = Form("value"), Form("slope"), Form("area"), Form("value", 1.0)
    value, slope, area, lagged = apply_forms(forms, curves, subject, t, pieces)[0]
    dose, earlier = (subject == 1) * (t > 2.3), np.tile([0, 1.0, 1.3, 2.0, 2.3, 3.0], 2)
    np.testing.assert_allclose(value, curves(subject, t, t)[0], atol=1e-7)
    np.testing.assert_allclose(slope, np.cos(t) + dose, atol=1e-4)
    np.testing.assert_allclose(area, 1 - np.cos(t) + 3 * np.maximum(t - 2, 0) + dose * (t**2 - 2.3**2) / 2, atol=1e-7)
    np.testing.assert_allclose(lagged, curves(subject, earlier, earlier)[0], atol=1e-7)


@pytest.mark.parametrize("kind", FORMS)
def test_each_form_has_the_units_that_it_states(kind):
    def form_in(unit):
        """The form of 1 and of t squared, with time counted in this unit."""

        def curves(subject, t, at):
            return np.array([np.ones_like(t), (t * unit) ** 2])

        pieces, form = Pieces([], Edges(np.empty(0)), 4.0 / unit), Form(kind, (kind == "change") / unit)
        return apply_forms([form], curves, np.zeros(3, dtype=int), years / unit, pieces)[:, 0]

    years = np.array([0.5, 2.0, 3.0])
    np.testing.assert_allclose(form_in(1.0)[0], UNITS[kind].of_one(years), atol=1e-9)
    np.testing.assert_allclose(form_in(7.0)[1] * 7.0 ** UNITS[kind].time_power, form_in(1.0)[1], rtol=1e-7)


@settings(max_examples=50)
@given(shape=st.floats(0.25, 8), growth=st.floats(-8, 10), end=st.floats(1e-3, 1e4))
def test_any_weibull_hazard_is_integrated_from_time_0(shape, growth, end):
    _, times, weights, *_ = TimeRule(np.empty(0), 10, True, end).nodes(spans(0, 0, end), np.array([end]), [])
    integral = np.sum(weights * shape * times ** (shape - 1) * np.exp(growth * times / end))
    assert integral == pytest.approx(end**shape * hyp1f1(shape, shape + 1, growth), rel=5e-5)


BREAKPOINTS = {
    "jump": (lambda t, s: 1.0 * (t > s), [0]),
    "kink": (lambda t, s: np.maximum(t - s, 0), [0]),
    "kink in a curve": (lambda t, s: np.sin(t) + 0.1 * np.abs(t - s), [0]),
    "window": (lambda t, s: 1.0 * (t > s) * (t <= s + 0.04), [0, 0.04]),
    "jump after a singularity": (lambda t, s: np.log(t) * (1 + (t > s + 1)), [1]),
    "smooth": (lambda t, s: np.log(t + s) + np.sqrt(t), []),
    "cubic spline": (lambda t, s: np.maximum(t - s, 0) ** 3, []),
}


@pytest.mark.parametrize("name", BREAKPOINTS)
def test_each_subjects_own_breakpoints_are_found(name):
    function, offsets = BREAKPOINTS[name]
    switch = np.append([0.001, 2.5, 5.0, 7.5], np.random.default_rng(0).uniform(0.1, 8.9, 300))
    everyone = np.arange(len(switch))
    reach = Spans(everyone, np.zeros(len(switch)), np.full(len(switch), 10.0))
    found = find_breakpoints(lambda subject, t, _: function(t, switch[subject])[None], reach)
    np.testing.assert_array_equal(found.subject, np.repeat(everyone, len(offsets)))
    np.testing.assert_allclose(
        found.times, np.add.outer(switch, offsets).ravel(), atol=1e-6 if "kink" in name else 1e-10
    )


@pytest.mark.parametrize("kind", ["constant", "weibull", "piecewise", "spline"])
def test_each_cause_and_stratum_has_a_baseline_of_its_own(kind):
    baseline = Baseline(kind, np.array([1.0, 2.0] if kind in ("piecewise", "spline") else []), 3.0)
    by_cause = BaselineByCause([Baseline("spline", np.array([1.5]), 3.0), baseline])
    baselines, rng = Baselines(by_cause, ("c=a", "c=b", "c=c")), np.random.default_rng(0)
    times, stratum = rng.uniform(0, 3, 40), rng.integers(3, size=40)
    by_stratum = 0.2 * rng.normal(size=(3, len(baseline.names)))
    expected = by_stratum[stratum, 0] + (by_stratum[stratum, 1:].T * baseline.columns(times)).sum(axis=0)

    coefficients = np.zeros((2, len(baselines)))
    coefficients[1, baselines.positions(baseline)] = by_stratum
    coefficients[1, 1:3] -= by_stratum[0, 0]
    columns = np.vstack([np.ones(40), baselines.contrasts(stratum), baselines.columns(times, stratum)])
    np.testing.assert_allclose(coefficients[1] @ columns, expected)
    np.testing.assert_allclose(baselines.log_hazard(coefficients, times)[1, stratum, np.arange(40)], expected)
    reported = dict(zip(baselines.names(baseline), baselines.report(coefficients[None])[0, 1], strict=True))
    np.testing.assert_allclose([reported[f"{name}[c=b]"] for name in baseline.names], baseline.report(by_stratum[1]))
