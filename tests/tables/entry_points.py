"""A small study, and every call that takes a table."""

from functools import cache

import numpy as np

from jmboost import JointBoost, datasets

OPTIONS = {
    "longitudinal": "np.log(bili) ~ albumin + height",
    "survival": "age + sex + old",
    "shared": "trt + year",
    "id": "id",
    "time": "year",
    "event_time": "years",
    "event": "dead",
}
SUBJECT_LEVEL = ["years", "dead", "age", "sex", "old", "trt", "height"]


def clean():
    table = datasets.load_pbc().query("id <= 70").reset_index(drop=True)
    table = table.assign(
        dead=(table["status"] == 2).astype(int), old=table["age"] > 55, height=150.0 + table["id"] * 7 % 40
    )
    return table[["id", "year", "bili", "albumin", *SUBJECT_LEVEL]]


def build(data, **changes):
    return JointBoost.from_formula(data=data, **{**OPTIONS, **changes})


@cache
def model():
    return build(clean())


@cache
def fitted():
    return model().fit(mstop=8, step=1, always=["height", "albumin", "sex"])


def _numbers(frame):
    return np.sort(frame.select_dtypes("number").drop(columns="id", errors="ignore").to_numpy(), axis=0)


# Each gives numbers that depend on neither the order nor the labels of the subjects.
WITH_OUTCOME = {
    "fit": lambda data, **more: build(data, **more).fit(mstop="probing", step=0.5).params.to_numpy(),
    "gradient": lambda data, **more: build(data, **more).fit(method="gradient", mstop=10).params.to_numpy(),
    "fit_ml": lambda data, **more: build(data, **more).fit_ml().params.to_numpy(),
    "loglike": lambda data, **more: fitted().loglike(data, **more),
    "validation": lambda data, survival_data=None: (
        model().tune(grid=[2], validation=(data, survival_data)).table["loglike"].to_numpy()
    ),
    "accuracy": lambda data, **more: fitted().accuracy(data, 2, 6, **more).to_numpy(),
}
DYNAMIC = {
    "predict_survival": lambda data, **more: _numbers(fitted().predict_survival(data, 6, 2, **more)),
    "predict_marker": lambda data, **more: _numbers(fitted().predict_marker(data, 6, 2, **more)),
    "predict_incidence": lambda data, **more: _numbers(fitted().predict_incidence(data, 6, 2, **more)),
}
ALL = {**WITH_OUTCOME, **DYNAMIC, "predict": lambda data, **more: np.sort(fitted().predict(data, **more).to_numpy())}
