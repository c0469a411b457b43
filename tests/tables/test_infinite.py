"""A covariate may be infinite where its terms are finite."""

import numpy as np
import pytest

from .entry_points import build, clean


def with_switch(never):
    table = clean()
    return table.assign(switch=np.where(table["id"] % 2, never, 0.5 + table["id"] % 3))


@pytest.mark.parametrize("role", ["survival", "shared", "longitudinal"])
@pytest.mark.parametrize(("term", "sign"), [("I(year > switch)", 1), ("I(switch < 2)", -1)])
def test_an_infinite_time_is_one_beyond_all_follow_up(role, term, sign):
    formula = {"survival": "age + ", "shared": "year + ", "longitudinal": "np.log(bili) ~ "}[role] + term
    tables = [with_switch(sign * never) for never in (np.inf, 99.0)]
    infinite, finite = (build(table, **{role: formula}).fit(mstop=5, always=[term]) for table in tables)
    np.testing.assert_allclose(infinite.params, finite.params, rtol=1e-6)
    predicted = [finite.predict_survival(table, 6, 2)["survival"] for table in tables]
    np.testing.assert_allclose(*predicted, rtol=1e-6)


@pytest.mark.parametrize("survival", ["switch", "switch:age", "switch + I(year > switch)", "np.log(switch)"])
def test_an_infinite_term_is_refused(survival):
    with pytest.raises(ValueError, match="switch.* is infinite .*35 "):
        build(with_switch(np.inf), survival=survival)


def test_infinities_of_both_signs_differ():
    table = with_switch(np.inf)
    table.loc[0, "switch"] = -np.inf
    with pytest.raises(ValueError, match="'switch' differs within 1 subject"):
        build(table, survival="I(year > switch)")
