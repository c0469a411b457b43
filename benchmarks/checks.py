"""False alarms, power and cost of the model checks: python -m benchmarks.checks"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jmboost import JointBoost, ModelWarning, datasets, simulate
from jmboost.fitting.checks.run import checked
from jmboost.fitting.ml import fit_ml
from tests.support.doubtful import FAULTS, marker_model
from tests.support.truth import COLUMNS, SCENARIOS, draw

from .common import aids_model, main, model_of, repeat, show

RUNS = 200


def _general(data: pd.DataFrame, **options: Any) -> JointBoost:
    return JointBoost.from_formula("y ~ 1", "x2 + x3", "x1 + t", data=data, **COLUMNS, **options)


def _scenario(name: str, n: int, seed: int, change: Callable[[pd.DataFrame], pd.DataFrame] = lambda d: d) -> JointBoost:
    log_hazards, options, _ = SCENARIOS[name]
    return _general(change(draw(n, seed, log_hazards)), **options)


def _in_days(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(t=365 * data["t"], T=np.ceil(365 * data["T"]))


def _weibull(seed: int) -> JointBoost:
    data = draw(300, seed, [lambda x, t, value, *_: -2.3 + 0.5 * np.log(t) + 0.6 * value])
    return _general(data, event="status == 1", baseline="weibull")


def _long_tail(seed: int) -> JointBoost:
    """Most subjects leave early, and the marker of the few who stay drifts far from all other values."""
    return _general(draw(300, seed, [lambda x, t, *_: -0.5 + 0.5 * x["x2"]], end=16.0), event="status == 1")


def _noisy(seed: int) -> JointBoost:
    sim = simulate(300, noise=100, random_sd=1, random_state=seed)
    return model_of(sim, longitudinal="y ~ long_1 + long_2", shared="time + shared_1 + shared_2")


def _late_entry(seed: int) -> JointBoost:
    """Subjects enter at one of their first visits if they are still there. Two strata have the same baseline."""
    data = draw(400, seed, SCENARIOS["value"][0])
    data = data.assign(entry=0.5 * (data["id"] % 4)).query("entry <= t and entry < T")
    return _general(data, event="status == 1", entry="entry", strata="trt")


def _markers(seed: int, alpha: list[float], n: int = 300, **options: Any) -> JointBoost:
    plain = {"noise": 0, "longitudinal": [], "shared": [], "survival": [0.5], "intercept": 0, "time_effect": 0.5}
    return model_of(simulate(n, alpha=alpha, random_sd=1, lambda0=0.6, **plain, **options, random_state=seed))


# Each fits a correct model to the study of one seed.
DESIGNS: dict[str, Callable[[int], Any]] = {
    "S1": lambda seed: model_of(simulate(random_state=seed)).fit_ml(),
    "S1, random sd 1, by probing": lambda seed: model_of(simulate(300, random_sd=1, random_state=seed)).fit(
        mstop="probing"
    ),
    "value, 60 subjects": lambda seed: _scenario("value", 60, seed).fit_ml(),
    "value, 1,000 subjects": lambda seed: _scenario("value", 1000, seed).fit_ml(),
    "value, stopped after 5 iterations": lambda seed: _scenario("value", 300, seed).fit(mstop=5),
    "slope": lambda seed: _scenario("slope", 300, seed).fit_ml(),
    "area": lambda seed: _scenario("area", 300, seed).fit_ml(),
    "two causes": lambda seed: _scenario("two causes", 300, seed).fit_ml(),
    "Weibull": lambda seed: _weibull(seed).fit_ml(),
    "times in whole days": lambda seed: _scenario("value", 300, seed, _in_days).fit_ml(),
    "visits in the first quarter only": lambda seed: _scenario("value", 300, seed, lambda d: d[d["t"] <= 1]).fit_ml(),
    "a few long follow-ups": lambda seed: _long_tail(seed).fit_ml(),
    "100 noise columns, probing and refit": lambda seed: _noisy(seed).fit(mstop="probing", step=0.3).refit(),
    "100 noise columns, stopped late": lambda seed: _noisy(seed).fit(mstop=50, step=0.5),
    "late entry and strata": lambda seed: _late_entry(seed).fit_ml(),
    "three markers": lambda seed: _markers(seed, [0.5, -0.5, 0.3]).fit_ml(),
    "a binary marker": lambda seed: _markers(seed, [0.5], family="binomial").fit_ml(),
    "piecewise": lambda seed: marker_model(seed, baseline="piecewise").fit_ml(),
    "a random intercept alone": lambda seed: marker_model(seed, slope_sd=0, re_formula="1").fit_ml(),
    "the same, binary": lambda seed: marker_model(seed, "binomial", slope_sd=0, re_formula="1").fit_ml(),
    "the same, Poisson": lambda seed: marker_model(seed, "poisson", slope_sd=0, re_formula="1").fit_ml(),
    "the same, negative binomial": lambda seed: marker_model(
        seed, "negativebinomial", slope_sd=0, re_formula="1"
    ).fit_ml(),
    "Poisson counts": lambda seed: marker_model(seed, "poisson").fit_ml(),
    "two true replicates of a count": lambda seed: marker_model(seed, "poisson", n=100, replicates=2).fit_ml(),
    "100 markers, by probing": lambda seed: _markers(seed, [0.5, -0.5, 0.4] + [0] * 97).fit(mstop="probing"),
}


def _has_finding(seed: int, design: str) -> bool:
    """Notes count as well as warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return bool(DESIGNS[design](seed)._fit.notes)


def _alarm_rows(runs: int) -> Iterator[list[object]]:
    total = 0
    for design in DESIGNS:
        count = sum(repeat(_has_finding, runs, design))
        total += count
        yield [design, f"{count} of {runs}"]
    yield ["all", f"{total} of {runs * len(DESIGNS)}, {total / (runs * len(DESIGNS)):.1%}"]


def alarms(runs: int = RUNS) -> None:
    show(["correct model", "studies with a finding"], _alarm_rows(runs))


def _is_found(seed: int, fault: str) -> bool:
    model, words = FAULTS[fault]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(seed).fit_ml()
    return any(warning.category is ModelWarning and words in str(warning.message) for warning in caught)


def power(runs: int = RUNS) -> None:
    rows = ([fault, f"{sum(repeat(_is_found, runs, fault))} of {runs}"] for fault in FAULTS)
    show(["fault", "studies with its warning"], rows)


def _cost_row(name: str, model: JointBoost, runs: int) -> list[object]:
    """The median processor time of the fit, and of the checks that follow it."""
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        design, fit = fit_ml(model._design)
        fitted = time.process_time()
        checked(design, fit, ("baseline",))
        seconds.append((fitted - start, time.process_time() - fitted))
    fitting, checking = np.median(seconds, axis=0)
    return [name, f"{1000 * fitting:.0f} ms", f"{1000 * checking:.1f} ms", f"{checking / fitting:.1%}"]


def cost() -> None:
    columns = {"id": "id", "time": "year", "event_time": "years", "event": "status == 2"}
    pbc = JointBoost.from_formula("np.log(bili) ~ 1", "age", data=datasets.load_pbc(), **columns)
    models = [
        ("AIDS, constant", aids_model(), 31),
        ("AIDS, Weibull", aids_model(baseline="weibull"), 31),
        ("AIDS, spline", aids_model(baseline="spline"), 11),
        ("PBC, constant", pbc, 31),
        ("AIDS, piecewise", aids_model(baseline="piecewise"), 11),
        ("a random intercept alone", marker_model(0, slope_sd=0, re_formula="1"), 31),
        ("Poisson counts", marker_model(0, "poisson"), 5),
        ("S1", model_of(simulate(random_state=0)), 11),
        ("three markers", _markers(0, [0.5, -0.5, 0.3]), 11),
        ("30 markers", _markers(0, [0.5, -0.5, 0.3] + [0] * 27), 1),
        ("two causes, 5,000 subjects", _scenario("two causes", 5000, 0), 3),
    ]
    show(["model", "fit", "checks", "added"], (_cost_row(*model) for model in models))


if __name__ == "__main__":
    main(__doc__, {"alarms": alarms, "power": power, "cost": cost}, RUNS)
