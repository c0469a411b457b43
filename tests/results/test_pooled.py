"""Rubin's rules."""

import numpy as np
import pytest
from scipy import stats

from jmboost import pool

from ..support.flawed import cohort, cohort_model

N = 100
TABLE = cohort(0, n=N, rate=0.2, visits=3)


def fitted(seed, survival="x", table=TABLE, **options):
    drawn = np.random.default_rng(seed).normal(size=N)[table["id"]]
    imputed = table.assign(x=np.where(table["id"] % 3, table["x"], drawn))
    return cohort_model(imputed, survival, re_formula="1", **options).fit_ml()


@pytest.fixture(scope="module")
def fits():
    return [fitted(seed) for seed in range(4)]


def test_the_rules_in_their_textbook_form(fits):
    label, m, complete = ("survival", "x"), len(fits), N - 1
    estimates = [fit.params[label] for fit in fits]
    within = np.mean([fit.bse[label] ** 2 for fit in fits])
    r = (1 + 1 / m) * np.var(estimates, ddof=1) / within
    old, observed = (m - 1) * (1 + 1 / r) ** 2, (complete + 1) / (complete + 3) * complete / (1 + r)
    df = old * observed / (old + observed)
    t, pooled = stats.t(df, np.mean(estimates), np.sqrt(within * (1 + r))), pool(iter(fits))

    assert [pooled.params[label], pooled.bse[label]] == pytest.approx(t.args[1:])
    assert pooled.conf_int(0.1).loc[label].tolist() == pytest.approx(t.interval(0.9))
    assert pooled.pvalues[label] == pytest.approx(2 * t.cdf(0))
    assert pooled.fmi[label] == pytest.approx((r + 2 / (df + 3)) / (r + 1))
    ratio = pooled.hazard_ratios(per={"x": 2}).loc[label]
    assert ratio[["lower", "upper"]].tolist() == pytest.approx(np.exp(2 * np.array(t.interval(0.95))))
    assert f"{df:.1f}" in str(pooled.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"survival": "1"}, "different terms: only one has 'survival: x'"),
        ({"longitudinal": "I(2 * y) ~ 1"}, "different terms"),
        ({"table": TABLE.query("id > 0")}, "different subjects: they have 100 and 99"),
        ({"table": cohort(1, n=N, rate=0.2)}, "different subjects: their times or events"),
    ],
)
def test_other_terms_or_subjects_are_refused(fits, change, message):
    with pytest.raises(ValueError, match=message):
        pool([fits[0], fitted(1, **change)])


def test_terms_that_learn_from_imputed_values_are_refused():
    with pytest.raises(ValueError, match="learned other knots"):
        pool([fitted(seed, "ns(x, df=2)") for seed in (0, 1)])


def test_only_several_maximum_likelihood_fits_are_pooled(fits):
    for results, message in [
        (fits[:1], "two or more"),
        (fits[0], "two or more"),
        ([fits[0], TABLE], "not a DataFrame"),
        ([fits[0], cohort_model(TABLE).fit(mstop=0)], "boosted fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(results)
