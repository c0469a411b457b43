"""Brute-force integrals for models of the PBC data, from reported parameters alone.

The random effects are summed over a dense grid, and time over many short pieces.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

X, W = np.polynomial.legendre.leggauss(8)


def time_nodes(start, end, corners=()):
    near_start = start + (end - start) * 0.2 ** np.arange(2, 14) if start < 0.5 else []
    edges = np.unique([*np.linspace(start, end, 9), *near_start, *(c for c in corners if start < c < end)])
    pieces = list(pairwise(edges)) or [(end + 1, end + 1)]
    return np.concatenate([a + (b - a) * (X + 1) / 2 for a, b in pieces]), np.concatenate(
        [(b - a) * W / 2 for a, b in pieces]
    )


class Subject:
    """One patient under a fit whose trajectory and random effects are polynomials in `year`.

    `timed` maps the names of survival terms in time to functions of (trt, t).
    """

    def __init__(self, result, first, visits, timed=None, corners=()):
        self.result, self.first, self.visits, self.timed, self.corners = (result, first, visits, timed or {}, corners)
        self.params, self.cov, self.sigma = (result.params.to_dict(), result.cov_re.to_numpy(), result.sigma2**0.5)
        self.causes = [part[8:] for part in dict.fromkeys(p for p, _ in self.params) if part.startswith("baseline")]

    def get(self, part, term):
        return self.params.get((part, term), 0.0)

    def curve(self, b):
        """The coefficients (3, G) of m(t)."""
        fixed = [
            self.get("shared", "trt") * self.first["trt"],
            self.get("shared", "year"),
            self.get("shared", "I(year ** 2)"),
        ]
        return (np.pad(b, ((0, 0), (0, 3 - b.shape[1]))) + fixed).T

    def marker(self, b, t):
        return self.get("longitudinal", "Intercept") + polynomial.polyval(t, self.curve(b))

    def log_hazard(self, cause, b, t):
        if ("baseline" + cause, "log_shape") in self.params:
            log_shape = self.get("baseline" + cause, "log_shape")
            out = self.get("baseline" + cause, "log_rate") + log_shape + (np.exp(log_shape) - 1) * np.log(t)
        else:
            out = np.log(self.result.baseline_hazard(t).to_numpy().reshape(len(t), -1)[:, self.causes.index(cause)])
        values = {"age": self.first["age"], "sex[T.m]": self.first["sex"] == "m", "trt": self.first["trt"]}
        values |= {name: function(self.first["trt"], t) for name, function in self.timed.items()}
        out = out + sum(self.get("survival" + cause, name) * value for name, value in values.items())
        curve = self.curve(b)
        for form, coefficients in (
            ("value", curve),
            ("slope", polynomial.polyder(curve)),
            ("area", polynomial.polyint(curve)),
        ):
            if alpha := self.get("association" + cause, form):
                out = out + alpha * coefficients.T @ polynomial.polyvander(t, len(coefficients) - 1).T
        return out

    def cumulative(self, b, start, end):
        t, w = time_nodes(start, end, self.corners)
        return sum(np.exp(np.minimum(self.log_hazard(cause, b, t), 300)) @ w for cause in self.causes)

    def log_density(self, b, end, cause):
        out = multivariate_normal(cov=self.cov).logpdf(b) - self.cumulative(b, 0, end)
        out = out + norm.logpdf(
            np.log(self.visits["bili"].to_numpy()), self.marker(b, self.visits["year"].to_numpy()), self.sigma
        ).sum(axis=1)
        return out if cause is None else out + self.log_hazard(cause, b, np.array([end]))[:, 0]

    def posterior(self, end, cause=None, size=None):
        """A grid of random effects, its probabilities, and the log of the integral."""
        q, z = len(self.cov), polynomial.polyvander(self.visits["year"].to_numpy(), len(self.cov) - 1)
        root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(self.cov) + z.T @ z / self.sigma**2))
        centre = root @ minimize(lambda u: -self.log_density((root @ u)[None], end, cause)[0], np.zeros(q), tol=0.1).x
        axis = np.linspace(-6.5, 6.5, size or {1: 201, 2: 71, 3: 33}[q])
        b = centre + np.stack(np.meshgrid(*[axis] * q), -1).reshape(-1, q) @ root.T
        log_density = self.log_density(b, end, cause)
        total = logsumexp(log_density)
        return b, np.exp(log_density - total), total + np.log(np.linalg.det(root) * (axis[1] - axis[0]) ** q)


def loglike(result, rows, **options):
    first = rows.iloc[0]
    subject = Subject(result, first, rows.dropna(subset="bili"), **options)
    causes = {2: ""} if subject.causes == [""] else {1: "[transplant]", 2: "[death]"}
    return subject.posterior(first["years"], causes.get(first["status"]))[2]
