"""The coverage of robust limits, with sampling weights and with clusters: python -m benchmarks.sampling"""

import warnings
from collections.abc import Callable

import numpy as np

from jmboost import JointBoost, ModelWarning
from tests.support.flawed import cohort, cohort_model

from .common import main, repeat, show

TRUTH = {
    ("longitudinal", "Intercept"): 0.0,
    ("shared", "t"): 0.3,
    ("survival", "x"): 0.5,
    ("association", "value"): 0.5,
}


def case_cohort(seed: int) -> JointBoost:
    """Of 3,000 subjects, all cases and 12% of the others."""
    table = cohort(seed, n=3000, rate=0.015)
    is_drawn = np.random.default_rng([seed, 1]).random(3000)[table["id"]] < 0.12
    return cohort_model(table.assign(w=np.where(table["event"], 1, is_drawn / 0.12)).query("w > 0"), weights="w")


def centres(seed: int) -> JointBoost:
    """40 centres of 15 subjects."""
    return cohort_model(cohort(seed, n=600, centres=40).eval("centre = id % 40"), cluster="centre")


def _covers(seed: int, study: Callable[[int], JointBoost]) -> list[list[bool]]:
    warnings.simplefilter("ignore", ModelWarning)
    model = study(seed)
    limits = (model.fit_ml(cov_type=cov_type).conf_int() for cov_type in ("robust", "nonrobust"))
    return [[own.loc[label, 0] <= value <= own.loc[label, 1] for label, value in TRUTH.items()] for own in limits]


def coverage(runs: int) -> None:
    rows = []
    for study in (case_cohort, centres):
        shares = np.mean(repeat(_covers, runs, study), axis=0)
        for cov_type, own in zip(("robust", "nonrobust"), shares, strict=True):
            rows.append([study.__name__.replace("_", "-"), cov_type, *(f"{share:.1%}" for share in own)])
    show(["study", "cov_type", *(term for _, term in TRUTH)], rows)


if __name__ == "__main__":
    main(__doc__, {"coverage": coverage}, runs=300)
