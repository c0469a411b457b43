"""The gradient booster of Griesbach, Mayr and Waldmann, on data in the user's units.

Every step works on B fits at once, so that a grid search can advance its branches together.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._common import Array
from ..likelihood.data import JointData, Learners
from .gradient_start import initial_effects
from .least_squares import LinearLearners, RandomLearner
from .linear_hazard import cumulative_hazard, lines, maximise_alpha
from .shadows import shadows_of

PREDICTORS = ("longitudinal", "survival", "shared")  # the order of the steps, and of every triple


@dataclass
class Fits:
    """The state of B fits, one per row."""

    residual: Array  # (B, N)
    effects: Array  # (B, q, n)
    line: Array  # (B, 2, n): the shared predictor at time 0, and its rise until the end of follow-up
    eta: Array  # (B, n): log lambda0 + survival predictor + log T
    hazard: Array  # (B, n), cumulative
    longitudinal: Array  # coordinates in the basis of each step's learners
    survival: Array
    shared: Array
    log_rate: Array  # (B,), apart from the intercepts of the survival step
    alpha: Array  # (B,)
    alpha_trend: Array  # (B,): its last change, a good guess of the next
    sigma2: Array  # (B,)

    def take(self, rows: Array) -> Fits:
        return Fits(*(getattr(self, f.name)[rows] for f in fields(self)))

    @staticmethod
    def join(items: list[Fits]) -> Fits:
        return Fits(*(np.concatenate([getattr(item, f.name) for item in items]) for f in fields(Fits)))


@dataclass(frozen=True)
class Update:
    """What a step did, for the path of a single fit."""

    rows: Array
    coordinates: Array
    gain: Array  # of the log-likelihood, to first order


def _learners(data: JointData, learners: Learners) -> tuple[LinearLearners, ...]:
    """The linear learners of the three steps. Terms in time compete in the longitudinal one."""
    _, first_shared, first_hazard, *_ = data.layout.edges
    longitudinal, shared, hazard = data.longitudinal, data.shared, data.hazard
    steady, varying = np.flatnonzero(longitudinal.is_steady)[1:], np.flatnonzero(~longitudinal.is_steady)
    columns = np.empty((len(longitudinal) - 1 + len(shared.nodes), len(data.y)))
    columns[steady - 1], columns[varying - 1] = (
        longitudinal.steady[1:].take(data.subject, 1),
        longitudinal.visits.T,
    )
    columns[len(longitudinal) - 1 :] = shared.visits.T
    positions = np.append(np.arange(1, first_shared), first_shared + np.flatnonzero(~shared.is_steady))
    return (
        LinearLearners(columns, positions, learners),
        LinearLearners(hazard.steady[1:], first_hazard + np.arange(1, len(hazard)), learners),
        # The shared gradient is stacked: a subject has a row for each visit and one for its event.
        LinearLearners(
            shared.steady, first_shared + np.flatnonzero(shared.is_steady), learners, data.counts + 1.0
        ),
    )


class GradientBooster:
    """The four steps. When ``probing``, a step that a shadow would win returns None and changes nothing."""

    def __init__(
        self,
        data: JointData,
        learners: Learners,
        step: tuple[float, ...],
        probing: np.random.Generator | None = None,
    ) -> None:
        self.data, self.learners, self.step, self.event = data, learners, step, data.event[0]
        self.linear, self.random = _learners(data, learners), RandomLearner(data)
        self.shadows = None if probing is None else _learners(shadows_of(data, probing), learners)
        # The shadow of the random effects is fitted to visits that are dealt to the subjects anew.
        self.dealt = None if probing is None else probing.permutation(len(data.y))
        self.random_lines = lines(data.random, data)
        # What each basis row of the longitudinal step adds to the shared predictor. Row 0 is for all others.
        marker, timed = self.linear[0], lines(data.shared, data).reshape(-1, 2 * data.n)
        p, count = len(marker.positions), len(timed)
        mixing = marker.whiten(np.eye(p, count, count - p))[p - count :]
        self.timed = np.vstack([np.zeros(2 * data.n), mixing @ timed])
        self.timed_row = np.concatenate([np.zeros(p - count, dtype=int), 1 + np.arange(count), [0, 0]])
        self.intercept = 0.0
        self.sigma2_floor = 1e-14 * data.y.var() + 1e-300

    def start(self, start: str) -> Fits:
        data = self.data
        effects = initial_effects(data, self.learners, start)[None]
        residual = data.y - self.random.fitted(effects)
        self.intercept = float(residual.mean())
        log_rate = np.log(self.event.sum() / data.times[-1].sum())
        eta = log_rate + np.log(data.times[-1:])
        line = np.einsum("bin,ijn->bjn", effects, self.random_lines)
        coordinates = (np.zeros((1, len(learners.basis))) for learners in self.linear)
        scalars = np.array([log_rate]), np.zeros(1), np.zeros(1), np.zeros(1)
        fits = Fits(residual - self.intercept, effects, line, eta, np.exp(eta), *coordinates, *scalars)
        self._update_sigma2(fits)
        return fits

    def iterate(self, fits: Fits, active: tuple[bool, ...]) -> list[Update | None]:
        """One iteration of the predictors that are ``active``."""
        updates = [
            self._longitudinal(fits) if active[0] else None,
            self._survival(fits) if active[1] else None,
            self._shared(fits) if active[2] else None,
        ]
        if updates[0] or updates[2]:
            self._update_sigma2(fits)
        if updates[2]:
            level, rise, guess = fits.line[:, 0], fits.line[:, 1], fits.alpha + fits.alpha_trend
            alpha, fits.hazard = maximise_alpha(fits.eta, level, rise, guess, self.event)
            fits.alpha, fits.alpha_trend = alpha, alpha - fits.alpha
        return updates

    def _loses(self, which: int, gradient: Array, fall: Array) -> bool:
        if self.shadows is None or self.linear[which].is_empty:
            return False
        return bool(self.shadows[which].best(gradient)[2][0] >= fall[0])

    def _longitudinal(self, fits: Fits) -> Update | None:
        # The gradient is residual / sigma2, and a step above sigma2 would overshoot the least-squares fit.
        rate = np.minimum(self.step[0] / fits.sigma2, 1.0)
        learners, residual = self.linear[0], fits.residual
        rows, coordinates, fall = learners.best(residual)
        effects, random_fall = self.random.fit(residual)
        by_intercept = coordinates[:, -1] ** 2
        is_random = random_fall > fall + by_intercept
        if self.shadows is not None:
            best = np.maximum(fall, random_fall - by_intercept)
            shuffled = self.random.fit(residual[:, self.dealt])[1] - by_intercept
            if self._loses(0, residual, best) or shuffled[0] >= best[0]:
                return None
        count = np.count_nonzero(is_random)
        moves_hazard = count > 0
        if count:
            effects *= (rate * is_random)[:, None, None]
            fits.effects += effects
            fits.residual -= self.random.fitted(effects)
            fits.line += np.einsum("bin,ijn->bjn", effects, self.random_lines)
            rate = rate * ~is_random
        coordinates *= rate[:, None]
        if count < len(rate):
            fits.residual -= learners.fitted(rows, coordinates)[:, :-1]
            fits.longitudinal[np.arange(len(rows))[:, None], rows] += coordinates
            timed = self.timed_row[rows]
            if np.count_nonzero(timed):
                fits.line += (coordinates[:, None] @ self.timed[timed]).reshape(fits.line.shape)
                moves_hazard = True
        if moves_hazard:
            fits.hazard = cumulative_hazard(fits.eta, fits.line[:, 0], fits.line[:, 1], fits.alpha)
        return Update(rows, coordinates, rate * fall / fits.sigma2)

    def _shorten(
        self, fits: Fits, change: Array, slope: Array | float, bend: Array | float
    ) -> tuple[Array | None, Array]:
        """Halve a change (B, n) of the log hazards until it no longer lowers the likelihood.

        The marker adds slope share - bend share^2. Returns the shares, or None for 1, and the new hazards.
        """
        linear, share = change @ self.event + slope, None
        for _ in range(1100):
            growth = np.expm1(np.minimum(change, 50.0))
            growth *= fits.hazard
            lower = linear - bend - growth.sum(axis=1) < -1e-10
            if not np.count_nonzero(lower):
                break
            half = np.where(lower, 0.5, 1.0)
            share = half if share is None else share * half
            change, linear, bend = change * half[:, None], linear * half, bend * half**2
        return share, fits.hazard + growth

    def _survival(self, fits: Fits) -> Update | None:
        learners, gradient = self.linear[1], self.event - fits.hazard
        rows, coordinates, fall = learners.best(gradient)
        if self._loses(1, gradient, fall):
            return None
        coordinates *= self.step[1]
        change, gain = learners.fitted(rows, coordinates)[:, :-1], self.step[1] * fall
        share, fits.hazard = self._shorten(fits, change, 0.0, 0.0)
        if share is not None:
            change, coordinates, gain = change * share[:, None], coordinates * share[:, None], gain * share
        fits.eta += change
        fits.survival[np.arange(len(rows))[:, None], rows] += coordinates
        return Update(rows, coordinates, gain)

    def _shared(self, fits: Fits) -> Update | None:
        learners, data, alpha = self.linear[2], self.data, fits.alpha[:, None]
        from_marker = (data.summing @ fits.residual.T).T / fits.sigma2[:, None]
        gradient = from_marker + alpha * (self.event - fits.hazard)
        rows, coordinates, fall = learners.best(gradient)
        if self._loses(2, gradient, fall):
            return None
        rate = np.minimum(self.step[2], fits.sigma2)
        coordinates *= rate[:, None]
        fitted = learners.fitted(rows, coordinates)
        change, intercept = fitted[:, :-1], fitted[:, -1:]
        slope, bend = (
            np.einsum("bn,bn->b", change, from_marker),
            np.square(change) @ data.counts / (2 * fits.sigma2),
        )
        share, fits.hazard = self._shorten(fits, alpha * change, slope, bend)
        if share is not None:
            fitted *= share[:, None]
            coordinates, rate = coordinates * share[:, None], rate * share
        fits.residual -= change.take(data.subject, 1)
        fits.line[:, 0] += change - intercept
        to_rate = alpha * intercept
        fits.eta += to_rate
        fits.log_rate += to_rate[:, 0]
        fits.shared[np.arange(len(rows))[:, None], rows] += coordinates
        return Update(rows, coordinates, rate * fall)

    def _update_sigma2(self, fits: Fits) -> None:
        used = (fits.longitudinal[:, :-2] != 0).sum(axis=1) + (fits.shared[:, :-2] != 0).sum(axis=1)
        squares = np.einsum("bv,bv->b", fits.residual, fits.residual)
        fits.sigma2 = np.maximum(squares / np.maximum(len(self.data.y) - 1 - used, 1), self.sigma2_floor)

    def theta(self, fits: Fits) -> Array:
        """The parameter vectors, (B, size)."""
        layout, coordinates = self.data.layout, (fits.longitudinal, fits.survival, fits.shared)
        theta = np.zeros((len(fits.alpha), layout.size))
        theta[:, 0], theta[:, layout.edges[2]] = self.intercept, fits.log_rate
        for learners, values, constant in zip(self.linear, coordinates, (0, layout.edges[2], 0), strict=True):
            theta[:, learners.positions] = learners.coefficients(
                np.arange(len(learners.positions)), values[:, :-2]
            )
            theta[:, constant] += values @ learners.extended[:, -1]
        theta[:, layout.edges[3]], theta[:, -1] = fits.alpha, np.log(fits.sigma2)
        return theta
