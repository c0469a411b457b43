"""The paper's generator, and the bundled data."""

import numpy as np
import pandas as pd
import pytest

from jmboost import simulate

from .support.literal import cumulative_hazard


@pytest.mark.parametrize("options", [{}, {"alpha": 0.0}, {"time_effect": -8.0, "lambda0": 1.0}])
def test_events_follow_the_hazard(options):
    sim = simulate(20_000, noise=0, random_sd=1, random_state=0, **options)
    first, truth, b = sim.data.groupby("id").first(), sim.params, sim.random_effects
    eta, level = (first[truth[part].index] @ truth[part] for part in ("survival", "shared"))
    rate, alpha = np.exp(truth["baseline", "log_rate"]), truth["association", "value"]
    hazard = cumulative_hazard(
        rate, eta, alpha, level + b["Intercept"], truth["shared", "time"] + b["time"], first["event_time"]
    )
    for group in (eta > 0, eta <= 0):
        assert first["event"][group].sum() == pytest.approx(hazard[group].sum(), abs=4 * hazard[group].sum() ** 0.5)


def test_the_design_is_the_papers():
    sim = simulate(5000, random_state=0)
    table, visits = sim.data, sim.data.groupby("id")["time"]
    covariates = table.filter(regex=r"_\d")
    assert covariates.shape[1] == 25 and covariates.abs().max(axis=None) < 3**0.5
    np.testing.assert_allclose(covariates.filter(like="long").agg(["mean", "std"]).T, [[0, 1]] * 8, atol=0.03)
    assert (visits.min() == 0).all() and (table["time"] <= table["event_time"]).all() and table["time"].max() < 1
    assert (visits.size()[table.groupby("id")["event"].first() == 0] == 5).all()
    beta = sim.params[["longitudinal", "shared"]].droplevel(0)
    assert (table["y"] - table.assign(Intercept=1)[beta.index] @ beta).var() == pytest.approx(0.1, rel=0.04)
    pd.testing.assert_frame_equal(table, simulate(5000, random_state=0).data)


def test_correlated_columns_stay_uniform():
    columns = simulate(3000, correlation=0.7, random_state=0).data[["long_1", "long_2"]]
    assert columns.corr().iloc[0, 1] == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.02)
    np.testing.assert_allclose(columns.std(), 1, atol=0.02)


@pytest.mark.parametrize(
    "options", [{"n": 0}, {"noise": (1, 2)}, {"lambda0": 0}, {"correlation": 1}, {"random_sd": -1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate(**options)


def test_the_bundled_data(aids, pbc):
    assert (len(aids), aids["patient"].nunique(), aids.groupby("patient")["death"].first().sum()) == (1405, 467, 188)
    assert aids["CD4"].sum() == pytest.approx(9867.2014, abs=1e-4)
    assert [aids[name].cat.categories[0] for name in ("drug", "gender", "prevOI", "AZT")] == [
        "ddC",
        "female",
        "noAIDS",
        "intolerance",
    ]
    assert (len(pbc), pbc["id"].nunique()) == (1945, 312)
    assert pbc.groupby("id")["status"].first().value_counts().to_dict() == {0: 143, 2: 140, 1: 29}
