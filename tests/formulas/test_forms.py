"""Changes, areas over part of the past, averages and random effects as associations, against closed forms."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import jmboost
from jmboost import JointBoost, ModelWarning

from ..support.models import assert_same, pbc_model

FORMS = [
    "change(value, 1)",
    "area(window=1.5)",
    'area(since="entry")',
    'area(window=1.5, since="entry")',
    "average",
    "average(window=1.5)",
    'average(since="entry")',
    "random",
]
X, W = np.polynomial.legendre.leggauss(12)


@cache
def study():
    """Visits, and two start-stop rows for each subject: the dose starts at a switch. Half enter late."""
    rng, n = np.random.default_rng(0), 90
    entry = rng.uniform(0, 1.5, n) * (np.arange(n) % 2)
    x, b = rng.normal(1, 1, n), rng.normal(0, [0.7, 0.3], (n, 2))
    length = 0.2 + rng.exponential(3 * np.exp(-0.7 * b[:, 0] - b[:, 1]))
    end = entry + np.minimum(length, 4)
    switch = entry + rng.uniform(0.2, 0.8, n) * (end - entry)
    subjects = pd.DataFrame({"id": np.arange(n), "x": x})
    before = subjects.assign(start=entry, stop=switch, dose=0.0, dead=0)
    after = subjects.assign(start=switch, stop=end, dose=rng.uniform(0, 2, n), dead=(length < 4) * 1)
    i = np.repeat(np.arange(n), 5)
    t = entry[i] + np.tile(np.arange(5) / 5, n) * (end - entry)[i]
    mean = 2 + 0.5 * x[i] + 0.1 * t**2 - 0.4 * after["dose"].to_numpy()[i] * (t > switch[i]) + b[i, 0] + b[i, 1] * t
    return pd.DataFrame({"id": i, "t": t, "y": rng.normal(mean, 0.4)}), pd.concat([before, after], ignore_index=True)


def model(association, tables=None, **changes):
    visits, rows = tables or study()
    formulas = {"survival": "x", "shared": "x + dose + t + I(t ** 2)", "re_formula": "t", "baseline": "constant"}
    columns = {"id": "id", "time": "t", "entry": "start", "event_time": "stop", "event": "dead"}
    options = formulas | columns | changes
    return JointBoost.from_formula("y ~ 1", data=visits, survival_data=rows, association=association, **options)


@cache
def fitted(association):
    return model(association).fit_ml()


class Subject:
    """One subject's model from the reported parameters, on a grid of random effects. Areas are in closed form."""

    def __init__(self, result, id):
        visits, rows = (table[table["id"] == id] for table in study())
        self.params, self.x, self.dose = result.params, rows["x"].iloc[0], rows["dose"].iloc[1]
        (self.entry, self.switch), self.end, self.dead = rows["start"], rows["stop"].iloc[1], rows["dead"].iloc[1]
        t, y, cov = visits["t"].to_numpy(), visits["y"].to_numpy(), result.cov_re.to_numpy()
        z, residual = np.c_[np.ones(5), t], y - self.params["longitudinal", "Intercept"]
        spread = np.linalg.inv(np.linalg.inv(cov) + z.T @ z / result.sigma2)
        self.b, root, axis = np.zeros((1, 2)), np.linalg.cholesky(spread), np.linspace(-7, 7, 29)
        centre = spread @ z.T @ (residual - self.value(t)[0]) / result.sigma2
        self.b = centre + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) @ root.T
        self.log_weight = multivariate_normal(cov=cov).logpdf(self.b) + np.log(np.linalg.det(root) * 0.5**2)
        self.log_weight += norm.logpdf(residual, self.value(t), result.sigma2**0.5).sum(axis=1)

    def combined(self, constant, dosed, linear, square):
        beta = self.params["shared"]
        fixed = beta["x"] * self.x * constant + beta["dose"] * self.dose * dosed + beta["I(t ** 2)"] * square
        return fixed + self.b[:, :1] * constant + (beta["t"] + self.b[:, 1:]) * linear

    def value(self, t):
        return self.combined(np.ones_like(t), t > self.switch, t, t**2)

    def integral(self, t):
        return self.combined(t, np.maximum(t - self.switch, 0), t**2 / 2, t**3 / 3)

    def form(self, name, t):
        if name.startswith("random"):
            return self.b[:, [["random(Intercept)", "random(t)"].index(name)]] + 0 * t
        if name.startswith("change"):
            return self.value(t) - self.value(np.maximum(t - 1, 0))
        start = np.maximum(t - 1.5 if "window" in name else 0 * t, self.entry if "entry" in name else 0)
        return (self.integral(t) - self.integral(start)) / (t - start if name.startswith("average") else 1)

    def log_hazard(self, t):
        level = self.params["baseline"].iloc[0] + self.params["survival", "x"] * self.x
        return level + sum(alpha * self.form(name, t) for name, alpha in self.params["association"].items())

    def log_survival(self, end):
        """Of the visits, and of no event from the entry to ``end``."""
        corners = np.add.outer([0, self.entry, self.switch], [0, 1, 1.5]).ravel()
        edges = np.unique(np.append(corners, end).clip(self.entry, end))
        parts = (np.exp(self.log_hazard(a + (b - a) * (X + 1) / 2)) @ W * (b - a) / 2 for a, b in pairwise(edges))
        return self.log_weight - sum(parts)

    def loglike(self):
        return logsumexp(self.log_survival(self.end) + self.dead * self.log_hazard(np.array([self.end]))[:, 0])


def tables_of(ids):
    return [table[table["id"].isin(ids)] for table in study()]


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_is_that_of_brute_force(form):
    result = fitted(form)
    assert result.converged
    visits, rows = study()
    assert result.loglike(visits, survival_data=rows) == pytest.approx(result.llf, abs=1e-4)
    visits, rows = tables_of(range(8))
    expected = sum(Subject(result, id).loglike() for id in range(8))
    assert result.loglike(visits, survival_data=rows) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_loaded_fit_predicts_as_brute_force_does(form, tmp_path):
    fitted(form).save(tmp_path / "model.jmb")
    loaded = jmboost.load(tmp_path / "model.jmb")
    assert_same(loaded.params, fitted(form).params)
    subject, (visits, rows) = Subject(loaded, 1), tables_of([1])
    landmark = max(visits["t"].max(), subject.switch) + 0.01
    times = np.linspace(landmark, 5, 4)[1:]
    found = loaded.predict_survival(visits, times, landmark, survival_data=rows, draws=0)["survival"]
    expected = [logsumexp(subject.log_survival(t)) - logsumexp(subject.log_survival(landmark)) for t in times]
    np.testing.assert_allclose(found, np.exp(expected), atol=2e-4)


def test_a_change_beside_the_value_is_a_lag_beside_it():
    change, lag = (fitted(f"value + {form}(value, 1)") for form in ("change", "lag"))
    assert change.llf == pytest.approx(lag.llf, abs=1e-5)
    now, earlier = lag.params["association"]
    np.testing.assert_allclose(change.params["association"], [now + earlier, -earlier], atol=2e-3)


@pytest.mark.parametrize(
    ("form", "in_days", "factor"),
    [
        ("change(value, 1)", "change(value, 365)", 1),
        ("area(window=1.5)", "area(window=1.5 * 365)", 1 / 365),
        ('average(since="entry")', 'average(since="entry")', 1),
        ("random", "random", [1, 365]),
    ],
)
def test_other_units_of_time_and_marker_only_rescale_the_association(form, in_days, factor):
    visits, rows = study()
    tables = visits.eval("t = 365 * t\ny = 10 * y + 50"), rows.eval("start = 365 * start\nstop = 365 * stop")
    years, days = fitted(form), model(in_days, tables).fit_ml()
    for part in ("params", "bse"):
        expected = getattr(years, part)["association"].to_numpy() * factor / 10
        np.testing.assert_allclose(getattr(days, part)["association"], expected, rtol=2e-3)
    assert days.params["baseline"].iloc[0] == pytest.approx(years.params["baseline"].iloc[0] - np.log(365), abs=2e-3)


@pytest.mark.parametrize("form", ["change(value, 1)", 'area(window=1.5, since="entry")', "average", "random"])
def test_the_booster_reaches_the_maximum(form):
    boosted = model(form).fit(mstop=0, always=["x", "dose", "t", "I(t ** 2)"])
    difference = (boosted.params - fitted(form).params) / fitted(form).bse
    assert difference["association"].abs().max() < 0.15


def test_a_column_named_like_a_form_stays_a_covariate():
    visits, rows = study()
    tables = visits, rows.assign(random=rows["x"])
    with pytest.warns(ModelWarning, match="main effect"):
        result = model("value:random + random()", tables).fit(mstop=0)
    assert set(result.params["association"].index) == {"value:random", "random(Intercept)", "random(t)"}


def test_what_an_area_since_the_entry_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"entry_correction=True needs .* is not defined"):
        model('area(since="entry")', entry_correction=True)
    with pytest.raises(ValueError, match="depends on the time of entry"):
        fitted('area(since="entry")').total_effect("x", [2.0])
    with pytest.raises(ValueError, match="needs each subject's entry"):
        fitted('area(since="entry")').mean_survival(pd.DataFrame({"x": [0.0], "dose": 0.0}), [2.0])


def test_the_total_effect_through_a_window_grows_until_it_is_full():
    params = (result := fitted("area(window=1.5)")).params
    expected = params["association"].item() * params["shared", "x"] * np.array([1, 1.5])
    np.testing.assert_allclose(np.log(result.total_effect("x", [1.0, 3.0])["indirect"]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("form", "outside"), [("random", "x, dose, t, I(t ** 2)."), ("change(value, 1)", "x."), ("average", None)]
)
def test_the_summary_says_which_shared_terms_the_form_leaves_out(form, outside):
    visits, rows = study()
    text = str(model(form, (visits, rows.assign(w=rows["id"] % 3)), survival="w").fit_ml().summary())
    assert f"Not at all: {outside}" in text if outside else "Not at all" not in text


def test_a_change_that_is_the_same_for_all_is_refused():
    with pytest.raises(ValueError, match="needs a change that differs between subjects"):
        pbc_model(association="change(value, 1)", re_formula="1")


def test_a_window_in_the_wrong_unit_warns():
    with pytest.warns(ModelWarning, match=r"area\(window=365\) reaches back.*window in the units of 'year'"):
        pbc_model(association="area(window=365)")


@pytest.mark.parametrize("form", ["change(value, 1)", "average", "random"])
def test_the_papers_booster_refuses_the_form(form):
    with pytest.raises(ValueError, match="a change, average or random association"):
        pbc_model(association=form).fit(method="gradient", mstop=1)
