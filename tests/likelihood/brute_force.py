"""A toy model's likelihood and posterior means, by one dense rule over all random effects.

Of the package it uses only the positions in theta. Nothing is integrated in closed form, and no dimension is saved.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit, logsumexp

from .toy import FORMS

POINTS_PER_AXIS = {1: 41, 2: 31, 3: 21, 4: 13, 5: 9}


def log_pdf(family, y, eta, parameters, auxiliary=None):
    parameter = np.append(parameters, 0.0)[0]
    if family == "ordinal":
        edges = np.r_[-np.inf, 0, np.cumsum(np.square(parameters) + 1e-6), np.inf]
        return np.log(expit(eta - edges[y.astype(int)]) - expit(eta - edges[y.astype(int) + 1]))
    if family == "student" or (family == "gaussian" and auxiliary is not None):
        scale = np.exp(parameter / 2)
        error = stats.t(1 / (parameters[1] ** 2 + 1e-3), eta, scale) if family == "student" else stats.norm(eta, scale)
        if auxiliary is None:
            return error.logpdf(y)
        return np.choose(auxiliary.astype(int) + 1, [error.logcdf(y), error.logpdf(y), error.logsf(y)])
    if auxiliary is not None:
        return stats.binom.logpmf(y, auxiliary, expit(eta))
    if family == "gaussian":
        return -0.5 * (np.log(2 * np.pi) + parameter + (y - eta) ** 2 / np.exp(parameter))
    if family == "binomial":
        return np.log(expit(np.where(y == 1, eta, -eta)))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    size = 1 / (parameter**2 + 1e-5)
    return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))


def log_density(toy, theta, i, effects):
    """log p(y, T, cause | b) of subject i for random effects (G, all), and the cumulative hazards (C, G)."""
    terms, cumulative = zip(
        *(_of_history(toy, theta, i, history, effects) for history in toy.histories[i]), strict=True
    )
    total = logsumexp(terms, axis=0)
    return total, np.einsum("mg,mcg->cg", np.exp(terms - total), cumulative)


def _of_history(toy, theta, i, history, effects):
    layout, rows, t = toy.data.layout, np.flatnonzero(toy.visits.subject == i), history.times
    *by_marker, frailty = np.split(effects, np.cumsum([marker.effects for marker in toy.markers]), axis=1)
    log_hazard = (theta[layout.hazard] @ [1 + 0 * t, toy.w[i] + 0 * t, t])[:, None] + np.zeros((len(effects), 1))
    if toy.frailty is not None:
        log_hazard += (theta[layout.alpha[:, -1]] + np.eye(len(log_hazard))[toy.frailty])[:, None, None] * frailty
    total = history.log_weight
    for k, (marker, places, b) in enumerate(zip(toy.markers, layout.places, by_marker, strict=True)):
        (intercept, of_v), (of_x, of_t) = theta[places.longitudinal], theta[places.shared]
        curve = (np.pad(b, ((0, 0), (0, 3 - marker.effects))) + np.array([of_x * toy.x[i], of_t, 0])).T
        seen = rows[~np.isnan(toy.y[k][rows])]
        eta = intercept + of_v * toy.v[seen] + toy.offsets[k][seen] + polynomial.polyval(toy.visit_times[seen], curve)
        auxiliary = None if toy.auxiliary[k] is None else toy.auxiliary[k][seen]
        total += log_pdf(marker.family, toy.y[k][seen], eta, theta[layout.family[k]], auxiliary).sum(axis=1)
        for term, alpha in zip(marker.associations, theta[layout.alpha[:, places.associations]].T, strict=True):
            form, _, by = term.partition(":")
            column = polynomial.polyval(t, FORMS[form](curve)) * {"": 1, "w": toy.w[i], "t": t}[by]
            log_hazard += alpha[:, None, None] * column
    cumulative = np.einsum("cgj,cj->cg", np.exp(log_hazard), history.weights * history.at_risk)
    return total + np.einsum("cgj,cj->g", log_hazard, history.is_event) - cumulative.sum(axis=0), cumulative


@cache
def product_rule(dimension, size):
    """Points z, and the logs of weights for an integral over dz / (2 pi)^(dimension / 2)."""
    x, w = np.polynomial.hermite_e.hermegauss(size)
    z = np.stack(np.meshgrid(*[x] * dimension, indexing="ij"), -1).reshape(-1, dimension)
    log_weight = reduce(np.add.outer, [np.log(w / w.sum())] * dimension).ravel()
    kept = log_weight > -30
    return z[kept], log_weight[kept] + 0.5 * (z[kept] ** 2).sum(axis=1)


class Truth(NamedTuple):
    loglike: np.ndarray  # (n,)
    effects: np.ndarray  # (all, n)
    hazard: np.ndarray  # (C, n)


def _subject(toy, theta, i):
    """Coarse passes find the posterior's mean and covariance, and a fine one is placed by them."""
    layout = toy.data.layout
    factor = block_diag(*theta[layout.factor])[np.ix_(layout.effects, layout.effects)]
    mean, root = np.zeros(len(factor)), np.eye(len(factor))
    for size in (4, 4, 4, POINTS_PER_AXIS[len(factor)]):
        z, log_weight = product_rule(len(factor), size)
        u = mean + z @ root.T
        given_b, cumulative = log_density(toy, theta, i, u @ factor.T)
        terms = given_b - 0.5 * (u**2).sum(axis=1) + log_weight + np.log(root.diagonal()).sum()
        probability = np.exp(terms - logsumexp(terms))
        mean = probability @ u
        root = np.linalg.cholesky(np.cov(u.T, aweights=probability, ddof=0) + 0.01 * np.eye(len(factor)))
    return logsumexp(terms), factor @ mean, cumulative @ probability


def brute_force(toy, theta=None):
    subjects = [_subject(toy, toy.theta if theta is None else theta, i) for i in range(toy.n)]
    return Truth(*(np.array(values).T for values in zip(*subjects, strict=True)))
