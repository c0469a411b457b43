"""Cross-validated accuracy, beside a Cox model and with more markers: python -m benchmarks.prediction"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import percentileofscore
from statsmodels.duration.hazard_regression import PHReg

from jmboost import JointBoost, datasets
from jmboost.prediction.accuracy import Scored
from jmboost.prediction.window import Window
from jmboost.selection.folds import balanced_folds

from .common import aids_model, main, show

FOLDS = 5
PBC_COLUMNS = {"id": "id", "time": "year", "event_time": "years", "event": "status == 2"}
PBC_WINDOWS = [(1, 5), (3, 6), (5, 9)]


def cox_scores(model: JointBoost, data: pd.DataFrame, terms: list[str], landmark: float, horizon: float) -> pd.Series:
    """A Cox model of those at risk at the landmark, censored at the horizon, on the folds of cross_validate()."""
    table, schema, window = model._design.table, model._design.encoding.schema, Window(landmark, horizon, 0)
    last = data[data[schema.time] <= landmark].groupby(schema.id).last().loc[table.ids]
    x = pd.get_dummies(last[terms], drop_first=True).to_numpy(dtype=float)
    end, case = np.minimum(table.end, horizon), (table.cause > 0) & (table.end <= horizon)
    at_risk = window.at_risk(table)
    risk, rank = np.zeros((2, len(x)))
    for rest, own in balanced_folds(model._design.data.event, FOLDS, np.random.default_rng(0)):
        rest = np.intersect1d(rest, at_risk)
        relative = np.exp(x @ PHReg(end[rest], x[rest], case[rest]).fit().params)
        breslow = sum(1 / relative[rest][end[rest] >= time].sum() for time in end[rest][case[rest]])
        risk[own] = 1 - np.exp(-breslow * relative[own])
        rank[own] = percentileofscore(relative[at_risk], relative[own], "mean")  # as cross_validate() ranks them
    scored = Scored(window, window.outcomes(table.take(at_risk)), risk[at_risk])
    return pd.Series({"auc": replace(scored, risk=rank[at_risk]).auc.value, "brier": scored.brier.value})


def _rows() -> Iterator[list[str]]:
    aids, pbc = datasets.load_aids(), datasets.load_pbc()
    pbc["log_bili"] = np.log(pbc["bili"])
    pbc_model = JointBoost.from_formula(
        "log_bili ~ 1", "age + sex", "year + trt", data=pbc, baseline="weibull", **PBC_COLUMNS
    )
    for name, model, data, terms, windows in (
        (
            "AIDS, months",
            aids_model(baseline="weibull"),
            aids,
            ["CD4", "drug", "gender", "AZT", "prevOI"],
            [(2, 12), (6, 12), (12, 18)],
        ),
        ("PBC, years", pbc_model, pbc, ["log_bili", "age", "sex", "trt"], PBC_WINDOWS),
    ):
        for window in windows:
            scores = [
                model.cross_validate(*window, folds=FOLDS, method=m, n_jobs=-1, progress=False)
                for m in ("marginal", "ml")
            ]
            scores.append(cox_scores(model, data, terms, *window))
            yield [
                name,
                "({}, {}]".format(*window),
                *(f"{score[key]:.3f}" for key in ("auc", "brier") for score in scores),
            ]


def accuracy() -> None:
    show(["data", "window", "AUC: boosted", "ML", "Cox", "Brier: boosted", "ML", "Cox"], _rows())


def _marker_rows() -> Iterator[list[str]]:
    formulas = ["np.log(bili) ~ 1", "albumin ~ 1", "np.log(protime) ~ 1"]
    options = {"data": datasets.load_pbc(), "baseline": "weibull", **PBC_COLUMNS}
    models = [JointBoost.from_formula(own, "age + sex", "year + trt", **options) for own in (formulas[:1], formulas)]
    for window in PBC_WINDOWS:
        scores = [model.cross_validate(*window, folds=FOLDS, method="ml", progress=False) for model in models]
        yield ["({}, {}]".format(*window), *(f"{score[key]:.3f}" for key in ("auc", "brier") for score in scores)]


def markers() -> None:
    """PBC by maximum likelihood: bilirubin alone, and with albumin and prothrombin time."""
    show(["window", "AUC: one marker", "three", "Brier: one marker", "three"], _marker_rows())


if __name__ == "__main__":
    main(__doc__, {"accuracy": accuracy, "markers": markers})
