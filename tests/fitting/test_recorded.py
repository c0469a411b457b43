"""Detection limits, trials, ordinal levels and t errors, from the table to the file."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from jmboost import JointBoost, ModelWarning, load, pool
from tests.support.recorded import COLUMNS, GRADES, MARKERS, recorded_study

DATA = recorded_study(120, 0)
LIMITS, ORDINAL, STUDENT, TRIALS = MARKERS.values()
MIXED = {
    "longitudinal": {"load": "np.log(load) ~ 1", "grade": "grade ~ 1", "wild": "wild ~ 1", "right": "right ~ 1"},
    "family": {"grade": "ordinal", "wild": "student", "right": "binomial"},
    "below": {"load": "flag == 1"},
    "trials": {"right": "asked"},
    "re_structure": "independent",
}


def model(marker, data=DATA, **changes):
    return JointBoost.from_formula(**{"survival": "x", "data": data, "re_formula": "1"} | COLUMNS | marker | changes)


@pytest.fixture(scope="module")
def fits():
    return {name: model(marker).fit_ml() for name, marker in MARKERS.items()}


def log_density(name, result, rows, eta):
    """Of each row's value at the linear predictors (rows, points), from the reported estimates alone."""
    column = {key: rows[key].to_numpy()[:, None] for key in ("load", "flag", "wild", "right", "asked")}
    if name == "limits":
        error, y = stats.norm(eta, np.sqrt(result.sigma2)), np.log(column["load"])
        return np.where(column["flag"], error.logcdf(y), error.logpdf(y))
    if name == "t":
        df = result.variance_components().loc["df", "estimate"]
        return stats.t.logpdf(column["wild"], df, eta, np.sqrt(result.sigma2))
    if name == "trials":
        return stats.binom.logpmf(column["right"], column["asked"], expit(eta))
    edges, level = np.r_[-np.inf, 0, result.params["thresholds"], np.inf], rows["grade"].cat.codes.to_numpy()[:, None]
    return np.log(expit(eta - edges[level]) - expit(eta - edges[level + 1]))


@pytest.mark.parametrize("name", MARKERS)
def test_the_likelihood_is_that_of_the_reported_estimates(name, fits):
    result, b = fits[name], np.linspace(-8, 8, 321)
    p, first = result.params.droplevel(0), DATA.groupby("id").first()
    of_rows = log_density(name, result, DATA, p["Intercept"] + p["t"] * DATA[["t"]].to_numpy() + b)
    x, end, died = (first[[key]].to_numpy(float) for key in ("x", "end", "died"))
    start, growth = p["log_rate"] + p["x"] * x + p["value"] * b, p["value"] * p["t"]
    of_event = died * (start + growth * end) - np.exp(start) * np.expm1(growth * end) / growth
    prior = stats.norm.logpdf(b, scale=np.sqrt(result.cov_re.iloc[0, 0])) + np.log(b[1] - b[0])
    expected = logsumexp(pd.DataFrame(of_rows).groupby(DATA["id"]).sum() + of_event + prior, axis=1).sum()
    assert result.converged and result.llf == pytest.approx(expected, abs=0.02)
    assert result.loglike(DATA) == pytest.approx(expected, abs=0.02)


def assert_same(first, second):
    np.testing.assert_allclose([first.params, first.bse], [second.params, second.bse], atol=1e-3)


def test_two_levels_equal_the_binomial():
    binary = {"longitudinal": "normal > 1.5 ~ 1"}
    ordinal, binomial = (model(binary, family=family).fit_ml() for family in ("ordinal", "binomial"))
    assert_same(ordinal, binomial)
    assert ordinal.llf == pytest.approx(binomial.llf, abs=1e-3)


def test_a_limit_that_nothing_reaches_equals_the_normal():
    normal = {"longitudinal": "normal ~ 1"}
    limited, plain = model(normal, below="normal < -99", above="normal > 99").fit_ml(), model(normal).fit_ml()
    assert limited.params.equals(plain.params) and limited.llf == plain.llf
    assert re.search(r"Values below a limit: +0", str(limited.summary()))


def test_an_upper_limit_mirrors_a_lower_one(fits):
    mirrored = model({"longitudinal": "I(-np.log(load)) ~ 1"}, above="flag").fit_ml()
    assert (mirrored.llf, -mirrored.alpha) == pytest.approx((fits["limits"].llf, fits["limits"].alpha), abs=1e-3)
    assert re.search(rf"Values above a limit: +{DATA['flag'].sum()}", str(mirrored.summary()))


def test_trials_equal_their_single_outcomes(fits):
    single = DATA.loc[DATA.index.repeat(DATA["asked"])]
    single = single.assign(right=single.groupby(level=0).cumcount() < single["right"])
    assert_same(model(TRIALS, single, trials=None).fit_ml(), fits["trials"])


def test_levels_are_ordered_by_the_categorical_or_by_their_numbers(fits):
    numbered = model(ORDINAL, DATA.assign(grade=DATA["grade"].cat.codes ** 2 - 3)).fit_ml()
    assert_same(numbered, fits["ordinal"])
    assert numbered.params["thresholds"].index.tolist() == ["-2/1", "1/6", "6/13"]
    assert fits["ordinal"].params["thresholds"].index.tolist() == ["slight/mild", "mild/moderate", "moderate/severe"]
    assert fits["ordinal"].loglike(DATA.astype({"grade": str})) == pytest.approx(fits["ordinal"].loglike(DATA))
    with pytest.raises(ValueError, match=r"only the levels of the fit \(-3, -2, 1, 6, 13\), but it has 2 "):
        numbered.loglike(DATA.assign(grade=2))


def test_thresholds_are_parameters_but_no_terms(fits):
    result, label = fits["ordinal"], ("thresholds", "mild/moderate")
    assert result.hazard_ratios().index.get_level_values(1).tolist() == ["x", "value"]
    assert (result.wald_test_terms().table["df_constraint"] == 1).all()
    assert "mild/moderate" in str(result.summary()) and "mild/moderate" in str(pool([result, result]).summary())
    assert pool([result, result]).bse[label] == pytest.approx(result.bse[label])
    assert result.bootstrap(12).bse[label] == pytest.approx(result.bse[label], rel=0.6)
    found = model(ORDINAL).select()
    np.testing.assert_allclose(found.conf_int().loc[label], result.conf_int().loc[label], atol=result.bse[label] / 2)


@pytest.mark.parametrize("name", MARKERS)
def test_the_booster_ends_at_the_maximum(name, fits):
    boosted = model(MARKERS[name]).fit(mstop=40, step=0.5)
    assert ((boosted.params - fits[name].params).abs() < 0.35 * fits[name].bse).all()
    with pytest.raises(ValueError, match=r"does not have (below=|family='(ordinal|student|binomial)')"):
        model(MARKERS[name]).fit(method="gradient", mstop=1)


@pytest.mark.parametrize("level", ["none", "mild", "severe"])
def test_a_level_may_be_absent_from_a_fold(level):
    data = DATA[(DATA["grade"] != level) | (DATA["id"] == DATA.loc[DATA["grade"] == level, "id"].iloc[0])]
    assert np.isfinite(model(ORDINAL, data).tune(folds=2, step=0.5).table["loglike"]).all()


@pytest.mark.parametrize(("level", "neighbour"), [("none", "slight"), ("severe", "moderate")])
def test_an_end_level_that_a_sample_lacks(level, neighbour):
    """Only one subject has the level, so its fold must predict as if the level were merged with the next."""
    has_level = DATA["grade"] == level
    rare = DATA.assign(grade=DATA["grade"].mask(has_level & (DATA.index != has_level.idxmax()), neighbour))
    merged = DATA.assign(grade=DATA["grade"].mask(has_level, neighbour))
    found, expected = (model(ORDINAL, data).cross_validate(1, 2, folds=2, method="ml") for data in (rare, merged))
    np.testing.assert_allclose(found, expected, atol=0.003)
    result = model(ORDINAL, rare).fit_ml()
    with pytest.warns(UserWarning, match="resamples have no estimate"):
        assert (result.bootstrap(8).bse < 2 * result.bse.max()).all()


@pytest.mark.parametrize("name", MARKERS)
def test_a_weight_of_two_equals_a_copy_of_the_subject(name):
    data = DATA.assign(weight=1 + (DATA["id"] % 3 == 0))
    copies = pd.concat([data, data[data["weight"] == 2].assign(id=lambda rows: rows["id"] + 1000)])
    weighted = model(MARKERS[name], data, weights="weight").fit_ml(cov_type="nonrobust")
    assert_same(weighted, model(MARKERS[name], copies).fit_ml())


@pytest.mark.parametrize(
    ("marker", "columns", "message"),
    [
        (LIMITS | {"longitudinal": "I(-np.log(load)) ~ 1"}, {}, "lie below all those limits.*write above="),
        (LIMITS | {"below": None, "above": "flag"}, {}, "lie above all those limits.*write below="),
        (LIMITS, {"load": DATA["load"] / (1 + DATA["flag"])}, "substitutes such as half the limit"),
        (ORDINAL, {"grade": DATA["grade"].cat.codes.mask(DATA.index % 40 == 1, 9)}, "has 9 far from its other"),
        (ORDINAL, {"grade": DATA["grade"].cat.codes.mask(DATA.index % 40 == 1, -9)}, "has -9 far from its other"),
    ],
)
def test_values_that_do_not_mean_what_the_model_takes_them_for(marker, columns, message):
    with pytest.warns(ModelWarning, match=message):
        model(marker, DATA.assign(**columns)).fit_ml()


@pytest.mark.filterwarnings("error")
def test_limits_that_differ_by_row_and_titres_draw_no_warning():
    limit = np.where(DATA["id"] % 4, 3.0, 0.0)
    data = DATA.assign(y=np.maximum(DATA["normal"], limit), limit=limit, grade=2 ** DATA["grade"].cat.codes)
    assert model({"longitudinal": "y ~ 1"}, data, below="y <= limit").fit_ml().converged
    assert model(ORDINAL, data).fit_ml().converged


def test_a_limit_is_found_in_single_precision():
    data = DATA.assign(load=DATA["load"].clip(lower=2.9))
    single, double = (model(LIMITS, data.astype({"load": kind}), below="load <= 2.9") for kind in ("float32", float))
    assert_same(single.fit_ml(), double.fit_ml())


def test_a_mixed_model_survives_its_file(tmp_path):
    result = model(MIXED, DATA.assign(right=DATA["right"].mask(DATA["t"] == 1))).fit(mstop=3)
    result.save(tmp_path / "mixed.jmb", include_data=True)
    loaded, some = load(tmp_path / "mixed.jmb"), DATA[DATA["id"] < 5]
    assert loaded.params.equals(result.params) and loaded.loglike(some) == result.loglike(some)
    assert loaded.sigma2.index.tolist() == ["load", "wild"] and "thresholds[grade]" in loaded.params
    assert re.search(rf"load +gaussian +{len(DATA)} +{DATA['flag'].sum()}", str(loaded.summary()))
    pd.testing.assert_frame_equal(loaded.random_effects, result.random_effects)


def test_normal_errors_are_nested_in_t_errors_but_limits_are_other_data(fits):
    normal = model(STUDENT, family="gaussian").fit_ml()
    statistic, _, df = fits["t"].compare_lr_test(normal)
    assert (statistic, df) == pytest.approx((2 * (fits["t"].llf - normal.llf), 1))
    with pytest.raises(ValueError, match="different data"):
        fits["limits"].compare_lr_test(model(LIMITS, below=None, survival="1").fit_ml())


def test_the_advice_for_limits_as_text_works(fits):
    data = DATA.assign(load=np.where(DATA["flag"], "<", "") + DATA["load"].astype(str).astype(object))
    with pytest.raises(ValueError, match="detection limits") as caught:
        model(LIMITS, data, below=None)
    code, below = re.search(r'with: (.*)\. Then give below="(.*)"', str(caught.value)).groups()
    exec(code, {"pd": pd, "data": data})
    assert_same(model(LIMITS, data, below=below).fit_ml(), fits["limits"])


def test_a_blank_flag_of_text_means_measured(fits):
    data = DATA.assign(flag=DATA["flag"].map({1: "BLQ"}))
    assert_same(model(LIMITS, data, below="flag == 'BLQ'").fit_ml(), fits["limits"])


def test_a_wide_model_leaves_out_a_marker_that_is_censored_everywhere():
    data = DATA.assign(m_1=DATA["normal"], m_2=DATA["wild"])
    with pytest.warns(UserWarning, match=r"1 censored everywhere \('m_2'\)"):
        wide = model({"longitudinal": "each('m_*') ~ 1"}, data, below={"m_1": "flag", "m_2": "m_2 < 99"})
    assert wide.fit(mstop=0).sigma2.index.tolist() == ["m_1"]


@pytest.mark.parametrize(
    ("marker", "columns", "message"),
    [
        (LIMITS | {"below": 50}, {}, "below must say in which rows"),
        (LIMITS | {"below": "flg == 1"}, {}, "below=.*'flag'"),
        (LIMITS | {"below": "asked"}, {}, "must be 0/1 or boolean"),
        (LIMITS | {"below": "load > 0"}, {}, "Every value .* is a limit"),
        (LIMITS | {"above": "load < 9"}, {}, "both hold"),
        (LIMITS | {"trials": 3}, {}, "trials= is for binomial markers"),
        (LIMITS, {"load": DATA["load"].mask(DATA["flag"] == 1)}, "has no value. Put the detection limit there"),
        (LIMITS, {"flag": DATA["flag"].replace(0, np.nan)}, "reads a missing value"),
        (
            LIMITS | {"below": "flag != '='"},
            {"flag": DATA["flag"].map({1: "<", 0: "="}).mask(DATA["t"] == 1)},
            "missing",
        ),
        (LIMITS | {"below": "flag"}, {"flag": DATA["flag"].map({1: "yes", 0: "no"})}, "compare it with the text"),
        ({"longitudinal": ["load ~ 1", "wild ~ 1"], "below": "load < 3"}, {}, "would censor 'wild' in the same rows"),
        (ORDINAL, {"grade": DATA["grade"].cat.codes.astype(str).mask(DATA["t"] == 1, "n.d.")}, "Not numbers: 'n.d.'"),
        (ORDINAL | {"family": "gaussian"}, {}, "family='ordinal'"),
        (TRIALS | {"below": "flag"}, {}, "below= is for gaussian and student markers"),
        (TRIALS | {"trials": 7}, {}, "from 0 to its trials, but it has 8 of 7"),
        (TRIALS | {"trials": None}, {}, "only 0 and 1.*give trials="),
        (TRIALS | {"trials": 2.5}, {}, "whole number of at least 1"),
        (TRIALS, {"asked": DATA["asked"].mask(DATA["t"] == 1)}, "must hold a whole number"),
        (ORDINAL, {"grade": DATA["grade"].astype(str)}, r"without an order.*pd.Categorical\(.*ordered=True"),
        (ORDINAL, {"grade": pd.Categorical(DATA["grade"], GRADES, ordered=False)}, "without an order"),
        (ORDINAL, {"grade": DATA["normal"]}, "must hold whole numbers"),
        (ORDINAL, {"grade": DATA.index % 51}, "51 levels, and the limit is 50"),
    ],
)
def test_refusals(marker, columns, message):
    with pytest.raises(ValueError, match=message):
        model(marker, DATA.assign(**columns))
