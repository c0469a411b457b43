"""missing="impute", and formulas that fill their own gaps."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import ModelWarning, load
from jmboost.design.normal_models import NormalModel

from ..support.flawed import cohort, cohort_model

N, GAPPY = 150, ["x", "z", "dose", "stage", "flag"]
TERMS = "x + np.log(dose) + stage * flag + ns(z, df=2) + x:t"


def with_covariates(gaps=0.2, n=N):
    table, rng = cohort(1, n=n, rate=0.2, visits=3), np.random.default_rng(2)
    x = table.groupby("id")["x"].first()
    z, dose, stage, flag = (x + rng.normal(0, sd, n) for sd in (0.4, 1, 1, 2))
    stage = pd.cut(stage, [-9, -0.5, 0.5, 9], labels=["a", "b", "c"])
    subjects = pd.DataFrame({"x": x, "z": z, "dose": np.exp(dose / 3), "stage": stage, "flag": flag > 0})
    subjects = subjects.astype({"flag": "boolean"}).mask(rng.random(subjects.shape) < gaps)
    return table.drop(columns="x").join(subjects.mask(subjects.index.to_series().eq(0) & bool(gaps), axis=0), on="id")


TABLE = with_covariates()


def imputing(table=TABLE, survival="x + z", longitudinal="y ~ 1", **options):
    return cohort_model(table, survival, longitudinal, missing="impute", **{"re_formula": "1", "shared": "t"} | options)


def risks(result, table):
    return result.predict_survival(table, 3, 0.0, draws=0).set_index("id")["survival"]


@pytest.fixture(scope="module")
def result():
    return imputing(TABLE, TERMS, "y ~ center(z)", shared="t + stage:t", association="value + value:flag").fit_ml()


@pytest.mark.parametrize(("n", "p"), [(4000, 6), (400, 320)])
def test_gaps_get_the_conditional_means_of_the_true_normal_model(n, p):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(p, 2))
    covariance, values = loadings @ loadings.T + np.eye(p), 5 + rng.normal(size=(n, 2)) @ loadings.T
    values += rng.normal(size=(n, p))
    values[:, 1:][rng.random((n, p - 1)) < np.where(values[:, :1] > 5, 0.35, 0.05)] = np.nan  # at random, given one
    errors = []
    for row, filled in zip(values[:40], NormalModel.fit(values, None).expected(values[:40]), strict=True):
        gap = np.isnan(row)
        exact = 5 + covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], row[~gap] - 5)
        errors += list(filled[gap] - exact)
    assert np.sqrt(np.mean(np.square(errors))) < 5 / np.sqrt(n)  # a few standard errors of a coefficient


def test_a_weight_counts_like_copies_of_a_subject():
    subjects = with_covariates(n=2000).drop_duplicates("id")[["x", "z"]]
    weight = np.where(subjects["z"] > 0, 3, 1)
    weighted, copied = (
        NormalModel.fit(subjects.values, weight),
        NormalModel.fit(subjects.values.repeat(weight, 0), None),
    )
    np.testing.assert_allclose(weighted.expected(subjects.values), copied.expected(subjects.values), atol=0.02)


def test_interactions_are_products_of_the_filled_columns():
    """The filled x is read off a model of the marker with the same covariates."""
    plain = imputing(survival="z", shared="x").fit_ml()
    line = plain.params["longitudinal", "Intercept"] + plain.params["shared", "t"] * TABLE["t"]
    at_visits = (plain.predict(TABLE) - line) / plain.params["shared", "x"]  # within a subject, equal up to rounding
    filled = TABLE.assign(x=at_visits.groupby(TABLE["id"]).transform("mean"), z=TABLE["z"].fillna(0))
    np.testing.assert_allclose(filled["x"][TABLE["x"].notna()], TABLE["x"].dropna())
    options = {"shared": "t + x:t", "association": "value + value:x"}
    ours = imputing(survival="x + z", **options).fit(mstop=0, always=["x", "x:t", "value", "value:x"])
    by_hand = imputing(filled, "x + z", **options).fit(mstop=0, always=["x", "x:t", "value", "value:x"])
    np.testing.assert_allclose(ours.params, by_hand.params, atol=1e-5)


def test_the_rule_sees_neither_the_marker_nor_the_outcome():
    other = TABLE.assign(y=TABLE["y"] ** 2, event=~TABLE["event"], end=TABLE["end"] + TABLE["id"] % 3)
    first, second = (imputing(table, TERMS)._design.encoding.imputation.model for table in (TABLE, other))
    np.testing.assert_allclose(first.covariance, second.covariance, atol=1e-9)


def test_a_complete_table_gives_the_usual_fit():
    table = with_covariates(gaps=0)
    assert (
        imputing(table, TERMS)
        .fit_ml()
        .params.equals(cohort_model(table, TERMS, shared="t", re_formula="1").fit_ml().params)
    )


def test_nobody_is_dropped_and_the_summary_counts_by_column(result):
    text = " ".join(str(result.summary()).split())
    assert result.nobs == N and result.converged
    assert all(f"{name} ({count})" in text for name, count in TABLE.drop_duplicates("id")[GAPPY].isna().sum().items())
    assert result.hazard_ratios(per="sd")["per"]["survival", "flag"] == 1


@settings(max_examples=8)
@given(st.sets(st.integers(0, N - 1), min_size=1, max_size=4), st.sets(st.sampled_from(GAPPY)))
def test_a_prediction_does_not_depend_on_the_other_subjects(result, ids, emptied):
    table = TABLE[TABLE["id"].isin({*ids, 1, 2, 3})].copy()
    for name in emptied:
        table[name] = table[name].mask(table["id"].isin(ids))
    alone = risks(result, table[table["id"] == min(ids)].assign(**dict.fromkeys(emptied, np.nan)))
    np.testing.assert_allclose(alone, risks(result, table)[alone.index], rtol=1e-6)


def test_other_calls_take_gaps_but_no_absent_column(result):
    assert result.loglike(TABLE) == pytest.approx(result.llf, abs=0.01)
    assert np.isfinite(result.predict_marker(TABLE.head(9), 4, draws=0)["marker"]).all()
    assert np.isfinite(result.mean_survival(TABLE.head(9), [1])["survival"]).all()
    with pytest.raises(ValueError, match="dose"):
        risks(result, TABLE.drop(columns="dose"))


def test_a_file_holds_the_rule(result, tmp_path):
    for include_data in (False, True):
        result.save(tmp_path / "m", include_data=include_data)
        loaded = load(tmp_path / "m")
        assert risks(loaded, TABLE.head(30)).equals(risks(result, TABLE.head(30)))
        assert str(loaded.summary()) == str(result.summary())
    np.testing.assert_allclose(loaded.resid, result.resid)


def test_a_file_does_not_show_the_only_carrier_of_a_flag_or_a_level(tmp_path):
    table = TABLE.assign(rare=TABLE["id"] == 7, site=np.where(TABLE["id"] == 7, "a", "b"))
    imputing(table, "x + z + rare + site").fit(mstop=0).save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as archive:
        name = json.loads(archive.read("model.json"))["model"]["imputation"]["covariance"]["value"]
        covariance = np.load(archive.open(name))
    assert covariance[0, 1] > 0.8 and not covariance[:2, 2:].any()


def test_a_refit_fills_from_the_columns_that_it_left_out():
    refit = imputing(survival="x + z + stage + np.log(dose)").fit(mstop=0, always=["x"]).refit()
    new = pd.DataFrame({"id": [1, 2, 3], "t": 0, "y": 0.0, "x": np.nan, "z": [-2, 2, np.nan]})
    known = risks(refit, new.assign(x=[-1, 1, 0]).drop(columns="z"))
    filled = risks(refit, new)
    assert filled[1] > known[1] > filled[3] > known[2] > filled[2]
    assert risks(refit, new.assign(stage="new", dose=0.0)).equals(filled)


def test_resampling_learns_the_rule_anew(monkeypatch):
    model, sizes, fit = imputing(), [], NormalModel.fit
    monkeypatch.setattr(NormalModel, "fit", lambda values, weight: sizes.append(len(values)) or fit(values, weight))
    assert model.cross_validate(0.1, 2, folds=2, method="ml")["auc"] > 0.6
    for result in (
        model.fit_ml(),
        model.fit(mstop=3),
        cohort_model(TABLE, missing="impute").fit(method="gradient", mstop=(2, 2, 2)),
    ):
        assert np.isfinite(result.bootstrap(2).samples).all(axis=None)
    assert sizes == [N // 2] * 2 + [N] * 7


def test_selection_and_tuning():
    table = with_covariates(n=500)
    model = imputing(table.assign(idle=np.sin(table["id"]).mask(table["z"].isna())), "x + idle")
    found = model.select()
    assert found.selected["survival"] == ["x"] and "Values filled" in str(found.summary())
    assert model.tune(grid=[20], validation=TABLE.assign(idle=np.nan)).fit().params["survival", "x"] > 0


@pytest.mark.parametrize("options", [{"survival": "z + I(t > x)"}, {"survival": "z", "longitudinal": "y ~ offset(x)"}])
def test_what_cannot_be_filled_is_dropped(options):
    lost = TABLE.drop_duplicates("id")["x"].isna().sum()
    with pytest.warns(UserWarning, match=f"Dropped {lost} subjects .* in 'x'\\. .*Gaps are not filled"):
        assert imputing(**options).fit(mstop=0).nobs == N - lost


def test_start_stop_rows():
    half = TABLE.drop_duplicates("id").drop(columns=["t", "y"]).assign(start=0.0)
    rows = pd.concat([half.assign(end=half["end"] / 2, event=False), half.assign(start=half["end"] / 2)])
    split = imputing(TABLE[["id", "t", "y"]], survival_data=rows, entry="start").fit_ml()
    np.testing.assert_allclose(split.params, imputing().fit_ml().params, atol=1e-5)
    rows["on"] = np.where((rows["id"] == 5) & (rows["start"] > 0), np.nan, (rows["start"] > 0) * (rows["id"] % 2))
    with pytest.warns(UserWarning, match="1 subject .ids 5. with missing values in 'on'"):
        imputing(TABLE[["id", "t", "y"]], "x + on", survival_data=rows, entry="start")


def test_empty_and_mostly_missing_columns():
    with pytest.warns(UserWarning, match="Left out the terms 'none', 'x:none'"):
        fit = imputing(TABLE.assign(none=np.nan), "x * none").fit_ml()
    assert fit.params["survival"].index.tolist() == ["x"]
    with pytest.warns(UserWarning, match="missing for most of the 150 subjects: 'z' \\(1\\d\\d\\)"):
        imputing(TABLE.assign(z=TABLE["z"].where(TABLE["id"] < 40)))


def test_the_warning_for_dropped_subjects_counts_and_names_the_remedy():
    counts = TABLE.drop_duplicates("id").isna().sum()
    with pytest.warns(UserWarning, match="missing='impute'") as caught:
        cohort_model(TABLE, "x + z")
    assert all(f"'{name}' ({counts[name]})" in str(caught[0].message) for name in "xz")


@pytest.mark.parametrize(
    "code",
    [
        "x.fillna(0)",
        "x.isna()",
        "np.log(dose).fillna(0)",
        "np.where(x.notna(), x, 1)",
        "flag.fillna(False)",
        "stage.fillna('a')",
    ],
)
def test_a_formula_that_fills_its_own_gaps_drops_nobody(code):
    table = TABLE.assign(own=eval(code, {"np": np}, TABLE))
    ours, by_hand = (
        cohort_model(table, f"I({term})", re_formula="1", missing="raise").fit_ml() for term in (code, "own")
    )
    np.testing.assert_allclose(ours.params, by_hand.params, atol=1e-5)
    np.testing.assert_allclose(risks(ours, table.head(9)), risks(by_hand, table.head(9)), atol=1e-5)


def test_a_gap_may_become_a_level_but_not_a_false_comparison():
    assert len(cohort_model(TABLE, "stage.fillna('unknown')").fit(mstop=0).params["survival"]) == 3
    for formula in ("x.isna() + x", "I((x > 0).fillna(True))", "x.fillna(x.mean())"):
        with pytest.raises(ValueError, match="missing values in 'x'"):
            cohort_model(TABLE, formula, missing="raise")


def test_the_checks_look_past_gaps():
    rare = TABLE.assign(rare=(TABLE["id"] % 30 == 1).astype(float).mask(TABLE["id"] % 5 == 0))
    assert "dominated" not in str(imputing(rare, "x + rare").fit_ml().summary())
    for column in ("event", "end"):
        with pytest.warns(ModelWarning, match="'leak' seems to be the outcome"):
            imputing(TABLE.assign(leak=(1.0 * TABLE[column]).mask(TABLE["z"].isna())), "x + leak").fit(mstop=0)


def test_fits_that_fill_differently_are_not_nested():
    with pytest.warns(UserWarning, match="fill their gaps from different covariates"):
        imputing().fit_ml().compare_lr_test(imputing(survival="x").fit_ml())


@pytest.fixture(scope="module", params=["boosted", "refitted"])
def selected(request):
    """Only x is in the model; the other columns help to fill it."""
    boosted = imputing(survival="x + z + flag").fit(mstop=0, always=["x"])
    return boosted if request.param == "boosted" else boosted.refit()


@pytest.mark.parametrize(("column", "value"), [("z", -99), ("flag", 9)])
def test_an_implausible_value_warns_where_it_helps_to_fill(selected, column, value):
    new = pd.DataFrame({"id": [1, 2], "t": 0, "y": 0.0, "x": [np.nan, 0.5], "z": 0.0, "flag": 0})
    with pytest.warns(ModelWarning, match=rf"'{column}' is {value}\S* for 1 subject \(ids 1\)"):
        risks(selected, new.assign(**{column: value}))
    assert risks(selected, new.assign(**{column: [0, value]})).equals(risks(selected, new))


def test_later_values_do_not_change_what_is_filled(selected):
    visits = pd.DataFrame({"id": 1, "t": [2, 0], "y": 0.0, "x": np.nan, "z": [-1, 1.5]})
    assert risks(selected, visits).equals(risks(selected, visits.tail(1)))


def test_the_mean_marker_fills_a_column_that_the_hazard_reads_with_another():
    fit = imputing(survival="I(x / dose)", shared="t + x").fit_ml()
    assert fit.predict(TABLE).index.equals(TABLE.index)
    assert np.isfinite(fit.mean_marker(TABLE[["id", "x"]], [1])["marker"]).all()
