"""One iteration of the paper's algorithm: the longitudinal, survival and shared steps, then sigma2 and alpha."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.learners import Learners
from .batch import BATCH, SINGLE, Arithmetic, PerFit, add_at
from .data import PaperData
from .linear_learners import CONSTANT_ROW
from .loglike import best_alpha, cumulative_hazard
from .random_learner import RandomLearner
from .start import Start, initial_effects
from .steps import StepLearners, StepShadows, TimeTerms

PREDICTORS = ("longitudinal", "survival", "shared")  # the order of the steps, and of every triple
LONGITUDINAL, SURVIVAL, SHARED = range(3)

_RUNAWAY = 3.0  # a change of log lambda0 in one shared step
_MAX_HALVINGS = 1100  # enough to take any rate to 0


class Update(NamedTuple):
    """What a step did to its linear learners."""

    rows: IndexArray  # of their basis
    coordinates: FloatArray  # added in those rows
    gain: PerFit  # in the log-likelihood, to first order


@dataclass
class Fits:
    """The state of one fit; or of B fits, with a first axis of B on every field (see ``batch``)."""

    residual: FloatArray  # (N,)
    effects: FloatArray  # (q n,)
    level: FloatArray  # (n,), the shared predictor at time 0
    rise: FloatArray  # (n,), and its change until the end of follow-up
    eta: FloatArray  # (n,): log lambda0 + survival predictor + log T
    hazard: FloatArray  # (n,), cumulative
    longitudinal: FloatArray  # coordinates in the basis of each step's learners
    survival: FloatArray
    shared: FloatArray
    intercept: PerFit  # b0, apart from the intercepts of those coordinates
    log_rate: PerFit  # log lambda0, apart from the intercepts of the survival step
    alpha: PerFit = 0.0
    alpha_trend: PerFit = 0.0  # its last change, a good guess of the next
    sigma2: PerFit = 1.0

    def take(self, rows: IndexArray) -> Fits:
        """A copy of some fits of a batch."""
        return Fits(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence[Fits]) -> Fits:
        """One batch from single fits or batches."""
        return Fits(*(np.vstack([getattr(part, field.name) for part in parts]) for field in fields(Fits)))

    def move_lines(self, change: FloatArray) -> None:
        """Add a change (2 n,) to the levels and the rises."""
        n = self.level.shape[-1]
        self.level += change[..., :n]
        self.rise += change[..., n:]

    def update_hazard(self) -> None:
        self.hazard = cumulative_hazard(self.eta, self.level, self.rise, self.alpha)


class GradientBooster:
    """The learners of one data set, and the steps that advance ``Fits`` on it.

    With a generator for ``probing``, a step that a shadow would win returns None and changes nothing.
    """

    def __init__(
        self, data: PaperData, learners: Learners, step: Sequence[float], probing: np.random.Generator | None = None
    ) -> None:
        self.data, self.learners, self.step = data, learners, step
        self.linear = StepLearners.of(data, learners)
        self.random = RandomLearner(data)
        self.shadows = None if probing is None else StepShadows(data, learners, self.linear, probing)
        self._time_terms = TimeTerms(data, self.linear.longitudinal)
        self._least_sigma2 = 1e-14 * float(data.y.var()) or 1.0  # a fold may have a constant marker

    def start(self, start: Start) -> Fits:
        """A single fit before the first iteration: b0 is the mean residual, and lambda0 is events / total time."""
        data = self.data
        effects = initial_effects(data, self.learners, start).ravel()
        residual = data.y - self.random.fitted(effects)
        intercept = float(residual.mean())
        log_rate = float(np.log(data.event.sum() / data.end.sum()))
        eta = log_rate + np.log(data.end)
        level, rise = np.split(self.random.lines(effects), 2)
        longitudinal, survival, shared = (np.zeros(len(learners.basis)) for learners in self.linear)
        fit = Fits(
            residual=residual - intercept,
            effects=effects,
            level=level,
            rise=rise,
            eta=eta,
            hazard=np.exp(eta),
            longitudinal=longitudinal,
            survival=survival,
            shared=shared,
            intercept=intercept,
            log_rate=log_rate,
        )
        self._update_sigma2(fit, SINGLE)
        return fit

    def iterate(self, fits: Fits, running: Sequence[bool]) -> tuple[Update | None, ...]:
        """One iteration of the predictors that are still ``running``. Returns the update of each."""
        math = SINGLE if fits.eta.ndim == 1 else BATCH
        longitudinal = self._longitudinal_step(fits, math) if running[LONGITUDINAL] else None
        survival = self._survival_step(fits, math) if running[SURVIVAL] else None
        shared = self._shared_step(fits, math) if running[SHARED] else None
        if longitudinal or shared:
            self._update_sigma2(fits, math)
        if shared:
            self._update_alpha(fits, math)
        return longitudinal, survival, shared

    def _longitudinal_step(self, fits: Fits, math: Arithmetic) -> Update | None:
        """Fit the gradient residual / sigma2 with the best term, or with the random effects if they do better."""
        learners, residual = self.linear.longitudinal, fits.residual
        effects, random_fall = self.random.fit(residual, math)
        rows, coordinates, fall = learners.best(residual, random_fall)
        intercept_fall = math.last(coordinates) ** 2
        if self.shadows:
            best_fall = max(fall, random_fall - intercept_fall)
            if self.shadows.linear_shadow_wins(LONGITUDINAL, residual, best_fall):
                return None
            if self.shadows.random_shadow_wins(self.random, residual, best_fall + intercept_fall):
                return None

        # A step above sigma2 would overshoot the least-squares fit. The loser gets a rate of 0.
        rate = math.minimum(self.step[LONGITUDINAL] / fits.sigma2, 1.0)
        random_rate = rate * (random_fall > fall + intercept_fall)
        linear_rate = rate - random_rate
        coordinates *= linear_rate
        moves_hazard = math.any(random_rate)
        if moves_hazard:
            effects *= random_rate
            fits.effects += effects
            residual -= self.random.fitted(effects)
            fits.move_lines(self.random.lines(effects))
        if math.any(linear_rate):
            add_at(fits.longitudinal, rows, coordinates)
            residual -= learners.fitted(rows, coordinates)[..., :-1]
            if (change := self._time_terms.lines(rows, coordinates)) is not None:
                fits.move_lines(change)
                moves_hazard = True
        if moves_hazard:
            fits.update_hazard()
        return Update(rows, coordinates, linear_rate * fall / fits.sigma2)

    def _survival_step(self, fits: Fits, math: Arithmetic) -> Update | None:
        """Fit the gradient event - H with the best term."""
        learners, gradient = self.linear.survival, self.data.event - fits.hazard
        rows, coordinates, fall = learners.best(gradient)
        if self.shadows and self.shadows.linear_shadow_wins(SURVIVAL, gradient, fall):
            return None
        fitted = learners.fitted(rows, coordinates)[..., :-1]
        rate, growth = self._halve_until_no_loss(fits, fitted, self.step[SURVIVAL], math)
        coordinates *= rate
        add_at(fits.survival, rows, coordinates)
        fits.eta += rate * fitted
        fits.hazard += fits.hazard * growth
        return Update(rows, coordinates, rate * fall)

    def _shared_step(self, fits: Fits, math: Arithmetic) -> Update | None:
        """Fit the stacked gradient, residual / sigma2 on the visits and alpha (event - H) on the subjects.

        The fit's intercept goes to b0, and alpha times as much to log lambda0. ``fits.hazard`` is left to the
        update of alpha, which always follows.
        """
        learners, visits, alpha, sigma2 = self.linear.shared, self.data.visits, fits.alpha, fits.sigma2
        residual_sums = visits.sums(fits.residual.T).T
        gradient = residual_sums + (alpha * sigma2) * (self.data.event - fits.hazard)  # by subject, times sigma2
        rows, coordinates, fall = learners.best(gradient)
        if self.shadows and self.shadows.linear_shadow_wins(SHARED, gradient, fall):
            return None
        rate, fitted = math.minimum(self.step[SHARED] / sigma2, 1.0), learners.fitted(rows, coordinates)
        change = fitted[..., :-1]

        # While the predictor is nearly flat, alpha is huge and this step overshoots in the hazard. The update of
        # alpha repairs that, except for lambda0, which would run away. Only such a step is shortened.
        runs_away = abs(rate * alpha * math.last(fitted)) > _RUNAWAY
        if math.any(runs_away):
            slope = math.dot(change, residual_sums) / sigma2
            bend = math.dot(change**2, visits.counts.astype(float)) / (2 * sigma2)
            shortened, _ = self._halve_until_no_loss(fits, alpha * change, rate, math, slope, bend)
            rate = math.where(runs_away, shortened, rate)

        coordinates *= rate
        fitted *= rate  # and with it the change
        intercept = math.last(fitted)
        add_at(fits.shared, rows, coordinates)
        fits.residual -= change.take(visits.subject, -1)
        fits.level += change - intercept
        fits.eta += alpha * intercept
        fits.log_rate += alpha * intercept
        return Update(rows, coordinates, rate * fall / sigma2)

    def _halve_until_no_loss(
        self, fits: Fits, direction: FloatArray, rate: PerFit, math: Arithmetic, slope: PerFit = 0.0, bend: PerFit = 0.0
    ) -> tuple[PerFit, FloatArray]:
        """Halve the rate of a step of the log hazards until it no longer lowers the log-likelihood. That changes by

            sum (event rate direction - H (exp(rate direction) - 1)) + slope rate - bend rate^2,

        where the last two terms are the marker's. Returns the rate, and the relative growth of each H.
        """
        slope = slope + math.dot(direction, self.data.event)
        for _ in range(_MAX_HALVINGS):
            growth = np.expm1(np.minimum(rate * direction, 50.0))
            is_loss = rate * (slope - rate * bend) - math.dot(growth, fits.hazard) < -1e-10
            if not math.any(is_loss):
                break
            rate = rate * math.where(is_loss, 0.5, 1.0)
        return rate, growth

    def _update_sigma2(self, fits: Fits, math: Arithmetic) -> None:
        """sigma2 = RSS / (N - p), where p counts b0 and the marker's coefficients that are not 0."""
        used = 1 + math.count_nonzero(fits.longitudinal[..., :CONSTANT_ROW])
        used += math.count_nonzero(fits.shared[..., :CONSTANT_ROW])
        squares = math.dot(fits.residual, fits.residual)
        fits.sigma2 = math.maximum(squares / math.maximum(len(self.data.y) - used, 1), self._least_sigma2)

    def _update_alpha(self, fits: Fits, math: Arithmetic) -> None:
        alpha = best_alpha(fits.eta, fits.level, fits.rise, self.data.event, fits.alpha + fits.alpha_trend, math)
        fits.alpha, fits.alpha_trend = alpha, alpha - fits.alpha
        fits.update_hazard()

    @property
    def scalar_positions(self) -> IndexArray:
        """Where b0, log lambda0, alpha and log sigma2 stand in theta."""
        layout = self.data.layout
        return np.array([0, layout.hazard[0, 0], layout.alpha[0, 0], layout.dispersion[0]])

    @property
    def intercept_positions(self) -> IndexArray:
        """Where the intercepts of each step's fits go: to b0, to log lambda0 and to b0."""
        return self.scalar_positions[[0, 1, 0]]

    def thetas(self, fits: Fits) -> FloatArray:
        """The parameter vectors of a batch, (B, size). The factor L stays 0."""
        thetas = np.zeros((len(fits.alpha), self.data.layout.size))
        thetas[:, self.scalar_positions] = np.hstack([fits.intercept, fits.log_rate, fits.alpha, np.log(fits.sigma2)])
        by_step = fits.longitudinal, fits.survival, fits.shared
        for learners, coordinates, intercept in zip(self.linear, by_step, self.intercept_positions, strict=True):
            rows = np.arange(len(learners.positions))
            thetas[:, learners.positions] = learners.coefficients(rows, coordinates[:, :CONSTANT_ROW])
            thetas[:, intercept] += coordinates @ learners.intercepts
        return thetas
