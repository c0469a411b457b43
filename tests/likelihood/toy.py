"""Small joint models of any shape, made directly as arrays.

Each marker's shared predictor is a polynomial in time: beta_0 x + beta_1 t plus random coefficients of 1, t, ....
Its longitudinal columns are 1 and a visit-level v. The hazard's columns are 1, a subject-level w, and t.
The modifiers are w and t.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from jmboost.likelihood.columns import Columns
from jmboost.likelihood.data import NO_MODIFIER, Association, JointData, Marker
from jmboost.likelihood.hazard.forms import UNITS
from jmboost.likelihood.histories import Histories
from jmboost.likelihood.markers import FAMILIES
from jmboost.likelihood.ragged import Ragged

FORMS = {"value": lambda curve: curve, "slope": polynomial.polyder, "area": polynomial.polyint}
MODIFIERS = {"": NO_MODIFIER, "w": 0, "t": 1}


@dataclass(frozen=True)
class ToyMarker:
    family: str = "gaussian"
    effects: int = 2
    associations: tuple[str, ...] = ("value",)  # such as "slope" or "value:w"
    missing: float = 0.0  # the share of visits without a value
    has_offset: bool = False
    auxiliary: tuple[int, ...] = ()  # from which each value draws its trials, or the side of its limit
    is_diagonal: bool = False

    @property
    def distribution(self):
        family = FAMILIES[self.family]
        return family.with_levels("abcd", range(4)) if family.has_levels else family


@dataclass(frozen=True)
class History:
    times: np.ndarray
    weights: np.ndarray
    is_event: np.ndarray  # (C, nodes)
    at_risk: np.ndarray  # (C, nodes)
    log_weight: float


class Toy:
    """Random data, and a parameter vector ``theta`` that fits them roughly. Subject 0 has no visits.

    With ``recurrent`` some inner nodes are events too, and the causes are not at risk on all nodes. With ``mixed``,
    subject i has 1 + i % 3 histories.
    """

    def __init__(self, *markers, causes=1, correlated=True, n=4, seed=0, frailty=None, recurrent=False, mixed=False):
        self.frailty, self.recurrent, self.mixed = frailty, recurrent, mixed
        self.markers, self.correlated, self.n = markers, correlated, n
        self.rng = rng = np.random.default_rng(seed)
        self.end, (self.x, self.w) = rng.uniform(0.5, 1.5, n), rng.standard_normal((2, n))
        self.event = np.equal.outer(np.arange(causes), np.arange(n) % (causes + 1)).astype(float)
        self.visits = Ragged(np.append(0, rng.integers(1, 6, n - 1)))
        self.visit_times = np.concatenate(
            [np.sort(rng.uniform(0, end, count)) for end, count in zip(self.end, self.visits.counts, strict=True)]
        )
        self.v = rng.standard_normal(len(self.visits))
        self.offsets = [0.3 * rng.standard_normal(len(self.v)) * marker.has_offset for marker in markers]
        self.y = [self._draw_values(marker) for marker in markers]
        self.auxiliary = [rng.choice(m.auxiliary, len(self.v)) * 1.0 if m.auxiliary else None for m in markers]
        self.histories = [[self._history(i, m) for m in range(1 + mixed * i % 3)] for i in range(n)]
        self.theta = self._draw_theta()

    def _history(self, i, m):
        (x, w), end = np.polynomial.legendre.leggauss(4 + (i + m) % 3), self.end[i] * 0.5**m
        times, weights = np.append(end * (x + 1) / 2, end), np.append(end * w / 2, 0.0)
        is_event = np.outer(self.event[:, (i + m) % self.n], weights == 0) > 0
        at_risk = np.ones_like(is_event)
        if self.recurrent:
            weights[i % 3] = 0.0
            is_event[0, i % 3], at_risk = i > 0, self.rng.random(is_event.shape) < 0.7
        return History(times, weights, is_event, at_risk, -0.3 * (i + m) * self.mixed)

    def _joined(self, name):
        return np.hstack([getattr(history, name) for of_subject in self.histories for history in of_subject])

    def _draw_values(self, marker):
        eta = 0.7 * self.rng.standard_normal(self.n)[self.visits.subject]
        family = marker.distribution
        parameters = {"ordinal": [0.7, 0.8], "student": [-0.9, 0.5]}.get(marker.family)
        parameters = parameters or family.simulated(0.4, 4.0, np.zeros(1))[1]
        y = family.draw(eta, parameters, self.rng)
        return np.where(self.rng.random(len(y)) < marker.missing, np.nan, y)

    def _draw_theta(self):
        layout, rng = self.data.layout, self.rng
        theta = np.zeros(layout.size)
        theta[: layout.n_mean] = 0.25 * rng.standard_normal(layout.n_mean)
        theta[layout.hazard[:, 0]] -= 0.5
        theta[layout.alpha] = rng.choice([-1, 1], layout.alpha.shape) * rng.uniform(0.2, 0.5, layout.alpha.shape)
        position, _, row, column = layout.entries
        theta[position] = np.where(row == column, 0.6, 0.2 * rng.standard_normal(len(row)))
        theta[layout.of_families] = rng.uniform(-0.9, -0.5, len(layout.of_families))
        return theta

    def _polynomials(self, curves, forms, invariant=()):
        """Steady columns, and then polynomials in time."""
        times = self._joined("times")
        nodes = [[polynomial.polyval(times, FORMS[form](curve)) for form in forms] for curve in curves]
        return Columns(
            np.arange(len(invariant) + len(curves)) < len(invariant),
            np.reshape(invariant, (len(invariant), self.n)),
            np.column_stack([polynomial.polyval(self.visit_times, curve) for curve in curves]),
            np.reshape(nodes, (len(curves), len(forms), len(times))),
            self.visits,
        )

    def _marker(self, k, marker):
        y, offset, block = self.y[k], self.offsets[k], 0 if self.correlated else k
        terms = [term.partition(":") for term in marker.associations]
        forms = tuple(dict.fromkeys(form for form, _, _ in terms))
        no_nodes = np.empty((1, 0, len(self._joined("times"))))
        return Marker(
            family=marker.distribution,
            y=y,
            offset=offset if marker.has_offset else None,
            longitudinal=Columns(np.array([True, False]), np.ones((1, self.n)), self.v[:, None], no_nodes, self.visits),
            shared=self._polynomials([[0, 1]], forms, [self.x]),
            random=self._polynomials(np.eye(marker.effects), forms),
            forms=tuple(UNITS[form] for form in forms),
            associations=tuple(Association(forms.index(form), MODIFIERS[by]) for form, _, by in terms),
            covariance_blocks=tuple(10 * (k + 1) + j if marker.is_diagonal else block for j in range(marker.effects)),
            auxiliary=self.auxiliary[k],
        )

    @cached_property
    def data(self):
        times = self._joined("times")
        by_history = Ragged(np.array([len(history.times) for of_subject in self.histories for history in of_subject]))
        histories = Histories(Ragged(np.array(list(map(len, self.histories)))), by_history, self._joined("log_weight"))

        def with_time(*invariant):
            is_invariant = np.arange(len(invariant) + 1) < len(invariant)
            return Columns(is_invariant, np.array(invariant), np.empty((0, 1)), times[None, None], self.visits)

        return JointData(
            markers=tuple(self._marker(k, marker) for k, marker in enumerate(self.markers)),
            correlated=self.correlated,
            visits=self.visits,
            times=times,
            node_weights=self._joined("weights"),
            is_event=self._joined("is_event"),
            at_risk=self._joined("at_risk") if self.recurrent else None,
            frailty=self.frailty,
            histories=histories if self.mixed else None,
            hazard=with_time(np.ones(self.n), self.w),
            modifiers=with_time(self.w),
            nodes=Ragged(np.add.reduceat(by_history.counts, histories.of_subjects.edges[:-1])),
        )


M = ToyMarker
ALL_FORMS = ("value", "slope", "area")

# Every kind of model whose integral is taken by a product rule.
TOYS = {
    "one marker": Toy(M()),
    "one intercept": Toy(M(effects=1)),
    "all forms": Toy(M(effects=3, associations=ALL_FORMS, has_offset=True)),
    "two markers": Toy(M(), M(missing=0.4)),
    "three markers": Toy(M(), M(effects=1, missing=0.4), M(associations=("value", "slope"))),
    "causes": Toy(M(), M(effects=3, missing=0.3), causes=2),
    "independent": Toy(M(effects=1), M(missing=0.4), M(), correlated=False),
    "outside the hazard": Toy(M(associations=()), M(), M("poisson", 1, ()), correlated=False),
    "correlated with the hazard": Toy(M(associations=()), M(effects=1)),
    "no association": Toy(M(effects=3, associations=())),
    "modifiers": Toy(M(associations=("value", "value:w", "slope:t")), M(associations=("value:t",)), causes=2),
    "binary": Toy(M("binomial", missing=0.2)),
    "counts": Toy(M("poisson", has_offset=True, associations=("value", "slope"))),
    "overdispersed": Toy(M("negativebinomial", has_offset=True, missing=0.2)),
    "binary and normal": Toy(M(), M("binomial", 1), M(missing=0.3), causes=1),
    "counts and normal": Toy(M("poisson", 1), M(missing=0.3), causes=2, correlated=False),
    "diagonal": Toy(M(is_diagonal=True), M()),
    "recurrences": Toy(M(), causes=2, recurrent=True),
    "frailty": Toy(M(), M(effects=1), causes=2, recurrent=True, frailty=0),
    "independent frailty": Toy(M(), M(associations=()), causes=2, correlated=False, recurrent=True, frailty=1),
    "histories": Toy(M(), M(missing=0.3), causes=2, recurrent=True, mixed=True),
    "independent histories": Toy(M("poisson", 1), M(associations=()), correlated=False, mixed=True),
    "trials": Toy(M("binomial", auxiliary=(1, 2, 5))),
    "limits": Toy(M(auxiliary=(-1, 0, 0, 1), missing=0.2), M(effects=1)),
    "ordinal": Toy(M("ordinal", missing=0.2)),
    "t": Toy(M("student", 1, missing=0.2), M(effects=1)),
    "t with limits": Toy(M("student", 1, auxiliary=(-1, 0, 0, 1))),
    "two discrete": Toy(M("negativebinomial", missing=0.3), M("binomial")),
}

# With more than four dimensions and a marker that is not normal, the integral is sampled.
SAMPLED = {
    "binary": Toy(M("binomial", 3), M("binomial", missing=0.2), n=6),
    "counts": Toy(M("poisson"), M("poisson", 1, has_offset=True), M(), n=6),
    "overdispersed": Toy(M("negativebinomial", 3), M(), correlated=False, n=6),
}
