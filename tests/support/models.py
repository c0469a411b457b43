"""The models that many tests use, and the figures of R's JM."""

import json
from pathlib import Path

import pandas as pd

from jmboost import JointBoost, datasets

JM = json.loads(Path(__file__).with_name("jm_reference.json").read_text())
CAUSES = {"transplant": "status == 1", "death": "status == 2"}
AIDS = {
    "longitudinal": "CD4 ~ 1",
    "survival": "gender + AZT + prevOI",
    "shared": "drug + obstime",
    "id": "patient",
    "time": "obstime",
    "event_time": "Time",
    "event": "death",
}
PBC = {
    "longitudinal": "np.log(bili) ~ 1",
    "survival": "age + sex",
    "shared": "year + trt",
    "id": "id",
    "time": "year",
    "event_time": "years",
    "event": "status == 2",
}


def aids_model(data=None, **changes):
    return JointBoost.from_formula(data=datasets.load_aids() if data is None else data, **{**AIDS, **changes})


def pbc_model(data=None, **changes):
    return JointBoost.from_formula(data=datasets.load_pbc() if data is None else data, **{**PBC, **changes})


def model_of(sim, **changes):
    return JointBoost.from_formula(data=sim.data, **{**sim.formulas, **changes})


def assert_same(a, b, rtol=1e-8):
    """Two Series with the same labels, in any order, and the same values."""
    pd.testing.assert_series_equal(a.sort_index(), b.sort_index(), rtol=rtol, atol=rtol / 100, check_names=False)


def terms_of(selected):
    return {(part, term) for part, terms in selected.items() for term in terms}
