"""Checks of a baseline of rigid shape, against a hazard of freer shape.

The fitted hazard is multiplied by exp(g(t)'gamma), as in a Poisson regression on the time nodes. That treats the
random effects as known, which overstates the information, so the test of gamma = 0 errs towards silence.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._types import FloatArray
from .facts import Facts, Finding, FittedAssociation, Hazard
from .markers import also_in

_LEVEL = 0.01  # for all causes together: half of the 2% of false alarms that the checks may raise
_LEAST_EVENTS = 20  # below this the statistic is far from chi-squared
_LEAST_DEPARTURE = 0.05  # root mean square on the log hazard; a large study detects less, which does no harm
_MOST_SHIFT = 1.0  # of an association, in standard errors, for a baseline that the user named
_MOST_LENGTHENING = 5.0  # of a step of EM; beyond it the likelihood is far from quadratic
_SHORT_STEP = 0.3  # root mean square on the log hazard; such a Newton step needs no second one
_SHAPES = 4  # the functions g
_TESTED_SHAPES = 3

# The share of an association's information that must come from comparing subjects at the same time.
_LEAST_SHARE = 0.01
_LEAST_SHARE_IF_NOISY = 0.55
_NOISY = 0.25  # a signal-to-noise ratio below which a subject's values hardly tell it from the others


class ShapeTest(NamedTuple):
    statistic: float
    pvalue: float


class Regression(NamedTuple):
    """The Poisson regression on g and on the model's P columns, where those are at their maximum and gamma is 0."""

    columns: FloatArray  # (_SHAPES + P, M); the model's are standardised
    scale: FloatArray  # (P,), by which they were divided
    observed: FloatArray  # (_SHAPES + P,), the sums of the columns over the events
    expected: FloatArray  # (M,)
    information: FloatArray  # (_SHAPES + P, _SHAPES + P)

    @classmethod
    def of(cls, hazard: Hazard) -> Regression:
        middle = float(np.sort(hazard.event_times)[len(hazard.event_times) // 2])
        model, scale = _standardised(hazard)
        columns = np.vstack([_shapes(hazard.times, middle, hazard.times.max()), model])
        observed = columns[:, hazard.is_event].sum(axis=1)
        # Shrunk coefficients leave differences in risk unexplained, and those look like a falling baseline.
        expected = _maximise(hazard.expected, model, observed[_SHAPES:]).expected
        return cls(columns, scale, observed, expected, (columns * expected) @ columns.T)

    def variances(self, with_shapes: bool) -> FloatArray:
        """Those of the model's standardised coefficients, (P,)."""
        information = self.information if with_shapes else self.information[_SHAPES:, _SHAPES:]
        return _solve(information, np.eye(len(information))).diagonal()[-len(self.scale) :]


def rigid_baselines(facts: Facts) -> Iterator[Finding]:
    for hazard in facts.hazards:
        if len(hazard.event_times) >= _LEAST_EVENTS:
            regression = Regression.of(hazard)
            if finding := _rests_on_baseline(hazard, regression) or _misfit(facts, hazard, regression):
                yield finding


def _baseline_name(hazard: Hazard) -> str:
    return f"{hazard.baseline} baseline" + (f" of {hazard.cause!r}" if hazard.cause else "")


def _rests_on_baseline(hazard: Hazard, regression: Regression) -> Finding | None:
    """If all subjects have the same course m(t), then alpha m(t) is only one more term of the baseline."""
    shares = regression.variances(with_shapes=False) / regression.variances(with_shapes=True)
    found = [
        association
        for association in hazard.associations
        if shares[association.column]
        < (_LEAST_SHARE_IF_NOISY if association.signal_to_noise < _NOISY else _LEAST_SHARE)
    ]
    if not found:
        return None
    return Finding(
        f"The association {found[0].name!r} rests on the shape of the {_baseline_name(hazard)}: its marker "
        f"hardly differs between subjects, and {min(1 - shares[found[0].column], 0.99):.0%} or more of the information "
        "on it comes from the trend that all have in common. Any change of the hazard with time then passes for an "
        "association." + also_in([other.name for other in found[1:]]),
        "Use baseline='spline'. If the association then has a very wide interval or no estimate, the data cannot "
        "tell it.",
    )


def _misfit(facts: Facts, hazard: Hazard, regression: Regression) -> Finding | None:
    """A baseline that the user named warns only if it matters. Steps never quite fit, so they get no mere note."""
    test = shape_test(regression)
    if test.pvalue >= _LEVEL / len(facts.hazards) or test.statistic <= len(hazard.event_times) * _LEAST_DEPARTURE**2:
        return None
    p = f"p = {test.pvalue:.1g}" if test.pvalue > 1e-10 else "p < 1e-10"
    shift = max(_shifts(hazard, regression), key=lambda shift: shift.standard_errors, default=None)
    matters = shift is not None and shift.standard_errors > _MOST_SHIFT
    if not matters and hazard.baseline == "piecewise":
        return None
    evidence = (
        f"The {_baseline_name(hazard)} does not fit: the hazard changes with time in a way that the model "
        f"lacks (score test, {p}). {shift.describe() if shift and matters else 'That can bias the association.'}"
    )
    if facts.is_selection:
        evidence += " A covariate that the selection missed has the same effect."
    remedy = "Use baseline='spline', and compare aic."
    if matters:
        return Finding(evidence, remedy)
    if "baseline" in facts.confirmed or f"baseline[{hazard.cause}]" in facts.confirmed:
        return Finding(evidence, remedy, warns=False)
    return Finding(evidence, f"{remedy} To keep it, write baseline='constant'.")


class _Shift(NamedTuple):
    association: FittedAssociation
    change: float
    standard_errors: float  # the size of the change

    def describe(self) -> str:
        estimate = self.association.estimate
        return (
            f"A freer baseline would move the association {self.association.name!r} by about "
            f"{self.standard_errors:.1f} standard errors, from {estimate:.3g} to about {estimate + self.change:.2g}."
        )


def _shifts(hazard: Hazard, regression: Regression) -> Iterator[_Shift]:
    """How the associations change when gamma is estimated too.

    With the random effects held, that is one step of EM. It falls short by the ratio of the regression's variance
    to the true one, and is lengthened by that. A boosted fit has only the regression's variance.
    """
    columns, observed, expected = regression.columns, regression.observed, regression.expected
    rigid = _solve(regression.information[_SHAPES:, _SHAPES:], observed[_SHAPES:] - columns[_SHAPES:] @ expected)
    free = _maximise(expected, columns, observed, tolerance=_SHORT_STEP**2 * len(hazard.event_times)).change
    changes = (free[_SHAPES:] - rigid) / regression.scale
    errors = np.sqrt(regression.variances(with_shapes=False)) / regression.scale
    for association in hazard.associations:
        if change := float(changes[association.column]):
            error = association.standard_error or errors[association.column]
            change *= np.clip((error / errors[association.column]) ** 2, 1, _MOST_LENGTHENING)
            yield _Shift(association, change, abs(change) / error)


def shape_test(regression: Regression) -> ShapeTest:
    """The better of two tests, by Bonferroni: for a trend in log t, and for any shape in log t, t and t^2.

    With g the shapes, x the model's own columns and I their information, the statistic is U' V^-1 U for
    U = U_g - I_gx I_xx^-1 U_x and V = I_gg - I_gx I_xx^-1 I_xg.
    """
    added, fitted, information = slice(_TESTED_SHAPES), slice(_SHAPES, None), regression.information
    score = regression.observed - regression.columns @ regression.expected
    projection = _solve(information[fitted, fitted], information[fitted, added]).T
    score = score[added] - projection @ score[fitted]
    variance = information[added, added] - projection @ information[fitted, added]

    tests = []
    for degrees in (1, _TESTED_SHAPES):
        statistic = float(score[:degrees] @ _solve(variance[:degrees, :degrees], score[:degrees]))
        tests.append(ShapeTest(statistic, min(2 * float(chdtrc(degrees, max(statistic, 0.0))), 1.0)))
    return min(tests, key=lambda test: test.pvalue)


def _shapes(times: FloatArray, middle: float, latest: float) -> FloatArray:
    """The functions g, (_SHAPES, len(times)).

    Those that are tested are tamed at the ends, so that no single event decides the test. The last is the linear
    trend, which a spline baseline has without a penalty.
    """
    bounded = times / (times + 2 * middle)
    return np.stack([np.log(times / middle + 0.02), bounded, bounded**2, times / latest])


def _standardised(hazard: Hazard) -> tuple[FloatArray, FloatArray]:
    """The model's columns and their scales. All but the constant get mean 0, sd 1."""
    share = hazard.expected / hazard.expected.sum()
    centre = np.append(0.0, hazard.columns[1:] @ share)[:, None]
    centred = hazard.columns - centre
    scale = np.sqrt(centred**2 @ share)[:, None]
    scale = np.where(scale > 1e-10 * np.abs(centre), scale, np.inf)
    return centred / scale, scale[:, 0]


class _Maximum(NamedTuple):
    change: FloatArray  # of the coefficients
    expected: FloatArray  # the events on the nodes, before the last, short step


def _maximise(expected: FloatArray, columns: FloatArray, observed: FloatArray, tolerance: float = 0.1) -> _Maximum:
    """Newton's method for the Poisson regression on these columns, from the given expected events."""
    total = np.zeros(len(columns))
    for _ in range(30):
        score = observed - columns @ expected
        step = _solve((columns * expected) @ columns.T, score)
        if step @ score < tolerance:
            return _Maximum(total + step, expected)
        change = step @ columns
        length = 2 / max(change.max(), 2.0)  # at most e^2 times, lest it overshoot
        total, expected = total + length * step, expected * np.exp(length * change)
    return _Maximum(total, expected)


def _solve(information: FloatArray, right: FloatArray) -> FloatArray:
    """A ridge worth a thousandth of an event allows for constant and collinear columns."""
    return np.linalg.solve(information + 1e-3 * np.eye(len(information)), right).astype(float)
