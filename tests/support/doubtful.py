"""Simulated studies with a model that is not the one meant, and the correct models next to them."""

import numpy as np
from scipy.special import expit
from scipy.stats import lognorm

from jmboost import JointBoost

from .truth import COLUMNS, draw


def _proportional(x, t, value, *_):
    return -2.3 + 0.5 * x["x2"] + 0.5 * value


def marker_study(seed, family="gaussian", *, n=200, slope_sd=0.3, replicates=1, log_hazard=_proportional):
    """The study of ``draw``, with a marker of any family. A negative binomial one has a dispersion of 0.3."""
    data = draw(n, seed, [log_hazard], sd=(1.0, slope_sd), sigma=0.0)
    data = data.loc[data.index.repeat(replicates)].reset_index(drop=True)
    rng, eta = np.random.default_rng([seed, 1]), data["y"].to_numpy() - 1
    values = {
        "gaussian": lambda: rng.normal(eta, 0.5),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta + 1)),
        "negativebinomial": lambda: rng.poisson(np.exp(eta + 1) * rng.gamma(1 / 0.3, 0.3, len(eta))),
    }
    return data.assign(y=values[family]())


def model_for(data, survival="x2", shared="x1 + t", longitudinal="y ~ 1", **options):
    options = {"event": "status == 1", **COLUMNS, **options}
    return JointBoost.from_formula(longitudinal, survival, shared, data=data, **options)


def marker_model(seed, family="gaussian", *, n=200, slope_sd=0.3, replicates=1, **options):
    return model_for(
        marker_study(seed, family, n=n, slope_sd=slope_sd, replicates=replicates), family=family, **options
    )


def falling_hazard(seed):
    """The baseline falls exponentially while the marker rises, which a Weibull baseline cannot follow."""
    return marker_study(seed, n=400, log_hazard=lambda x, t, value, *_: -0.7 - 1.3 * t + 0.4 * value)


def common_trend(seed, level_sd=0.0):
    """A marker of trend and noise, and log-normal event times that have nothing to do with it."""
    times = lognorm(0.7, scale=2.0)
    data = draw(300, seed, [lambda x, t, *_: times.logpdf(t) - times.logsf(t)], sd=(level_sd, 0.0))
    return data.assign(y=data["y"] - 0.5 * data["x1"])


def _twice(data):
    return data.loc[data.index.repeat(2)]


def _with_outcome(seed):
    return marker_study(seed).assign(died=lambda d: d["status"], days=lambda d: np.ceil(365 * d["T"]))


# Each is the model of a seed, and words of its warning.
FAULTS = {
    "a Weibull baseline for an exponential fall": (
        lambda seed: model_for(falling_hazard(seed), shared="t", baseline="weibull"),
        "would move the association",
    ),
    "a marker of trend and noise": (
        lambda seed: model_for(common_trend(seed), shared="t", baseline="weibull"),
        "hardly differs",
    ),
    "no random slope": (lambda seed: marker_model(seed, re_formula="1"), "no random slope"),
    "no random slope, Poisson": (lambda seed: marker_model(seed, "poisson", re_formula="1"), "no random slope"),
    "Poisson for negative binomial counts": (
        lambda seed: model_for(marker_study(seed, "negativebinomial"), family="poisson"),
        "overdispersed",
    ),
    "every visit twice": (lambda seed: model_for(_twice(marker_study(seed))), "repeated"),
    "every visit twice, binary": (
        lambda seed: model_for(_twice(marker_study(seed, "binomial", slope_sd=0)), family="binomial", re_formula="1"),
        "repeated",
    ),
    "the event as a covariate": (lambda seed: model_for(_with_outcome(seed), shared="t + died"), "another name"),
    "its time as a covariate": (lambda seed: model_for(_with_outcome(seed), survival="days"), "another name"),
}
