"""One patient's future by brute force, from a fit's reported parameters alone.

All random effects are sampled together, and time is cut into many short pieces. The trajectories are linear in
`year`, and the baseline is constant or Weibull.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, softmax

from ..support.brute import time_nodes


class Response(NamedTuple):
    values: object  # a function of the visits
    family: str = "gaussian"
    offset: object = None  # likewise


INVERSE_LINKS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def quantiles(values, probability):
    order = np.argsort(values)
    return np.interp([0.025, 0.975], np.cumsum(probability[order]) - probability[order] / 2, values[order])


class Patient:
    """`covariates(t)` gives the columns of the survival and the shared formula by name; they jump at `corners`."""

    def __init__(self, result, responses, covariates, corners=(), stratum=""):
        self.responses, self.covariates, self.corners, self.stratum = responses, covariates, corners, stratum
        self.params, self.cov, self.sigma2 = result.params.to_dict(), result.cov_re, result.sigma2
        self.causes = [part[8:] for part in dict.fromkeys(p for p, _ in self.params) if part.startswith("baseline")]
        self.effects = list(self.cov.index)

    def part(self, name, t):
        columns = {"Intercept": 1.0, "year": t, **self.covariates(t)}
        return sum((value * columns[term] for (part, term), value in self.params.items() if part == name), 0 * t)

    def shared(self, marker, b, t):
        """(G, T)"""
        z = [(term == "Intercept") + (term == "year") * t if name == marker else 0 * t for name, term in self.effects]
        return self.part(f"shared[{marker}]", t) + b @ np.array(z)

    def predictor(self, marker, b, t):
        return self.part(f"longitudinal[{marker}]", t) + self.shared(marker, b, t)

    def hazard(self, cause, b, t):
        log_rate, log_shape = (
            self.params.get((f"baseline{cause}", name + self.stratum), 0.0) for name in ("log_rate", "log_shape")
        )
        out = log_rate + log_shape + (np.exp(log_shape) - 1) * np.log(t) + self.part(f"survival{cause}", t)
        for marker in self.responses:
            forms = {
                "value": lambda m=marker: self.shared(m, b, t),
                "slope": lambda m=marker: (self.shared(m, b, t + 1e-7) - self.shared(m, b, t)) / 1e-7,
                "lag(value, 1)": lambda m=marker: self.shared(m, b, np.maximum(t - 1, 0)),
            }
            for form, values in forms.items():
                if alpha := self.params.get((f"association{cause}", f"{form}[{marker}]")):
                    out = out + alpha * values()
        return np.exp(np.minimum(out, 300)) + np.zeros((len(b), 1))

    def survival(self, b, start, end):
        t, w = time_nodes(start, end, self.corners)
        return np.exp(-sum(self.hazard(cause, b, t) @ w for cause in self.causes))

    def incidence(self, cause, b, start, end):
        t = np.linspace(start, end, 201)
        hazards = {cause: self.hazard(cause, b, (t[1:] + t[:-1]) / 2) * np.diff(t) for cause in self.causes}
        total = sum(hazards.values())
        return (np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total) * hazards[cause] / total).sum(axis=1)

    def response(self, marker, b, time, offset=0.0):
        return INVERSE_LINKS[self.responses[marker].family](self.predictor(marker, b, np.array([time]))[:, 0] + offset)

    def log_likelihood(self, b, visits, at_risk):
        out = sum(np.log(self.survival(b, start, stop) + 1e-300) for start, stop in at_risk)
        for marker, (values, family, offset) in self.responses.items():
            seen = visits[values(visits).notna()]
            y = values(seen).to_numpy(dtype=float)
            eta = self.predictor(marker, b, seen["year"].to_numpy()) + (offset(seen).to_numpy() if offset else 0)
            if family == "gaussian":
                out = out - ((y - eta) ** 2).sum(axis=1) / (2 * self.sigma2[marker])
            else:
                out = out + (y * eta - (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta))).sum(axis=1)
        return out

    def _points(self, size):
        variances, axes = np.linalg.eigh(self.cov)
        z = stats.norm.ppf(stats.qmc.Sobol(len(axes), seed=0).random(size))
        return z, (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]

    def prior(self, size=2**13):
        z, root = self._points(size)
        return z @ root.T

    def posterior(self, visits, at_risk, size=2**14):
        """Random effects (G, Q) and their probabilities, by importance sampling around the mode."""
        z, root = self._points(size)

        def log_density(u):
            return self.log_likelihood(u @ root.T, visits, at_risk) - (u**2).sum(axis=1) / 2

        def loss_and_slope(u):
            values = -log_density(u + 1e-5 * np.vstack([0 * u, np.eye(len(u)), -np.eye(len(u))]))
            return values[0], np.subtract(*values[1:].reshape(2, -1)) / 2e-5

        mode = minimize(loss_and_slope, np.zeros(len(root)), jac=True, tol=1e-2).x
        slopes = np.array([loss_and_slope(mode + 1e-3 * step)[1] for step in np.eye(len(root))])
        curvature = (slopes - loss_and_slope(mode)[1]) / 1e-3
        u = mode + 1.15 * z @ np.linalg.cholesky(np.linalg.inv((curvature + curvature.T) / 2)).T
        return u @ root.T, softmax(log_density(u) + (z**2).sum(axis=1) / 2)
