"""What select() returns, the one-standard-error stop, and the refit after stability selection."""

import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy.stats import sem

from jmboost import datasets, load, simulate

from ..support.models import CAUSES, assert_same, model_of, pbc_model, terms_of

AGE, ODD = ("survival", "age"), "=a<b>_&"


@pytest.fixture(scope="module")
def data():
    """PBC with 20 near copies of age, and noise."""
    pbc, rng = datasets.load_pbc(), np.random.default_rng(0)
    noise = rng.normal(size=(312, 24))[pbc["id"] - 1]
    twins = {f"twin{j}": pbc["age"] + 0.05 * noise[:, j] for j in range(20)}
    return pbc.assign(**twins, **{f"noise{j}": noise[:, 20 + j] for j in range(3)}, **{ODD: noise[:, 23]})


@pytest.fixture(scope="module")
def model(data):
    return pbc_model(data, survival=f"age + sex + noise0 + `{ODD}`", baseline="weibull")


@pytest.fixture(scope="module")
def found(model):
    return model.select(always=ODD)


def rows_of(summary):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv()))}


def test_the_tables_are_labelled_and_agree(found, model):
    table, boosted = found.table, model.fit(mstop=0)
    assert table.columns.tolist() == ["probability", "fdr", "selected", "set"]
    assert set(table.index) == {AGE, ("survival", "sex"), ("survival", "noise0"), ("shared", "trt")}
    assert table["probability"].is_monotonic_decreasing
    assert set(table.index[table["selected"]]) == terms_of(found.selected) == {AGE}
    assert found.selected.keys() == boosted.selected.keys() and found.selected_markers == boosted.selected_markers
    assert found.sets["terms"].tolist() == [[AGE]] and table["set"].dropna().to_dict() == {AGE: 1}
    assert found.covariates.columns.tolist() == ["probability", "shared", "survival"]
    assert found.params.index.equals(boosted.params.index) and found.conf_int().index.equals(boosted.params.index)


def test_hazard_ratios_are_the_averaged_estimates_in_the_units_of_a_fit(found, model):
    ratios, of_fit = found.hazard_ratios("sd", alpha=0.2), model.fit_ml().hazard_ratios("sd")
    assert ratios.columns.tolist() == ["ratio", "lower", "upper", "probability", "per"]
    assert_same(ratios["per"], of_fit["per"])
    logs = pd.concat([found.params, found.conf_int(0.2)], axis=1).loc[ratios.index]
    np.testing.assert_allclose(ratios.iloc[:, :3], np.exp(logs.mul(ratios["per"], axis=0)))
    assert ratios["probability"].isna().tolist() == [False, False, False, True, True]
    assert found.hazard_ratios({"age": -1}).loc[AGE, "upper"] == pytest.approx(np.exp(-found.conf_int().loc[AGE, 0]))


def test_the_summary_has_the_findings_and_escapes_names(found):
    summary, ratios = found.summary(alpha=0.1), found.hazard_ratios(alpha=0.1)
    rows = rows_of(summary)
    assert rows["age"][:3] == ["1.000", "yes", "1"] and rows["value"][1] == "always" and "noise0" not in rows
    expected = [found.params[AGE], *ratios.loc[AGE].iloc[:3]]
    assert list(map(float, rows["age"][3:])) == pytest.approx(expected, abs=1e-4)
    assert "Bayesian" in str(summary) and "a&lt;b&gt;" in summary.as_html() and r"\_\&" in summary.as_latex()


def test_a_large_set_is_cut_short_and_refits_with_one_term(data):
    found = pbc_model(data, survival="each('twin*') + sex", baseline="weibull").select()
    (terms,) = found.sets["terms"]
    rows = rows_of(found.summary())
    assert len(terms) > 5 and sum(name.startswith("twin") for name in rows) == 5
    assert rows["set 1"][0] == str(len(terms)) and "No single term" in str(found.summary())
    assert found.refit().selected["survival"] == [terms[0][1]]
    assert [text.get_text() for text in found.plot().axes[0].texts] == [f"set 1\n{len(terms)} terms"]


def test_the_plot_draws_the_probabilities_on_given_axes(found):
    figure, ax = plt.subplots()
    assert found.plot(ax=ax) is figure
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(found.table["probability"].tolist())
    assert [label.get_text() for label in ax.get_yticklabels()] == [": ".join(label) for label in found.table.index]


def test_with_nothing_found_it_says_so_and_refits_and_saves(data, tmp_path):
    found = pbc_model(data, survival="each('noise*')", shared="year", baseline="weibull").select()
    text = " ".join(str(found.summary()).split())
    assert "Nothing was found" in text and f"likeliest term is {found.table.index[0][1]}" in text
    assert found.sets.empty and not terms_of(found.selected) and found.plot().axes
    found.refit().save(tmp_path / "refit.jmb")
    expected = pbc_model(survival="1", shared="year", baseline="weibull").fit_ml()
    assert_same(load(tmp_path / "refit.jmb").params, expected.params, 1e-4)


def test_markers_causes_and_smooth_terms_are_shown_for_any_n_jobs(data, capsys):
    markers = {"bili": "np.log(bili) ~ sex", "hepato": "hepato ~ sex"}
    options = {"family": {"hepato": "binomial"}, "re_formula": "1", "re_structure": "independent", "event": CAUSES}
    model = pbc_model(data, longitudinal=markers, survival="ps(age)", **options)
    always = [("longitudinal", "sex"), ("survival[death]", "ps(age)")]
    found = model.select(always=always, progress=True)
    assert "sampling" in capsys.readouterr().err
    rows = rows_of(found.summary())
    assert "odds ratio" in str(found.summary()) and "association[death]" in rows
    assert len(rows["hepato: sex[T.m]"]) == len(rows["bili: sex[T.m]"]) + 1
    assert any(name.endswith(", smooth") for name in rows)
    assert (found.hazard_ratios("sd")["per"] > 0).all()
    with parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(model.select(always=always, n_jobs=2, progress=False).table, found.table)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("fdr", [0, 1, -0.1, np.nan, "0.1", None])
def test_a_bad_fdr_is_refused(model, fdr):
    with pytest.raises(ValueError, match="fdr"):
        model.select(fdr)


def test_a_model_with_nothing_to_select_is_refused():
    with pytest.raises(ValueError, match="nothing to select"):
        pbc_model(survival="age", shared="year").select(always="age")


@pytest.mark.parametrize("method", ["marginal", "gradient"])
def test_cv_1se_is_the_earliest_stop_within_one_standard_error(method, tmp_path, monkeypatch):
    monkeypatch.setattr("jmboost.fitting.boost._DEFAULT_FOLDS", 3)
    monkeypatch.setattr("jmboost.fitting.boost._DEFAULT_GRID", (2, 5, 10))
    monkeypatch.setattr("jmboost.fitting.boost._warn_of_edge", lambda tuned: None)
    model = model_of(simulate(100, noise=2, random_sd=1, random_state=0))
    tuning, result = model.tune(method=method, folds=3, step=0.5), model.fit(method=method, mstop="cv_1se", step=0.5)
    best = tuning._by_fold[:, tuning.table["loglike"].argmax()]
    is_close = [np.mean(best - column) <= sem(best - column) for column in tuning._by_fold.T]
    close = tuning.table[is_close].drop(columns="loglike")
    assert np.atleast_1d(result.mstop).tolist() in close.to_numpy().tolist()
    assert np.sum(result.mstop) == close.sum(axis=1).min()
    result.save(tmp_path / "fit.jmb")
    assert "cross-validation, 1 SE" in str(load(tmp_path / "fit.jmb").summary())


def test_cross_validate_takes_cv_1se(monkeypatch):
    monkeypatch.setattr("jmboost.fitting.boost._DEFAULT_FOLDS", 2)
    assert pbc_model().cross_validate(2, 6, folds=2, mstop="cv_1se", step=1)["auc"] > 0.8


def test_stability_selection_refits_its_terms_and_those_of_always(model):
    refit = model.stability_selection(q=1, cutoff=0.9, pairs=2, always="sex").refit(cov_type="robust")
    expected = pbc_model(shared="year", baseline="weibull").fit_ml(cov_type="robust")
    assert_same(refit.bse, expected.bse, 1e-4)
    assert "ignore that selection" in " ".join(str(refit.summary()).split())


def test_the_stable_markers_of_a_wide_model_keep_their_covariates(data):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(312, 10))[data["id"] - 1]).add_prefix("lab_")
    noise += np.random.default_rng(1).normal(size=noise.shape)
    wide = data.join(noise).assign(lab_bili=np.log(data["bili"]))
    model = pbc_model(wide, longitudinal="each('lab_*') ~ sex", survival="1", shared="year")
    refit = model.stability_selection(q=1, cutoff=0.9, pairs=1).refit()
    assert refit.sigma2.index.tolist() == ["lab_bili"] and refit.selected["longitudinal[lab_bili]"] == ["sex"]
