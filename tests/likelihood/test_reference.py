"""Maximum likelihood against the figures of R's JM, at the accuracy that comes with them."""

import numpy as np
import pytest

from ..support.models import CAUSES, JM, aids_model, assert_same, pbc_model


@pytest.mark.parametrize("name", JM["fits"])
def test_fit_matches_jm(name):
    reference = JM["fits"][name]
    result = {"aids": aids_model, "pbc": pbc_model}[reference["data"]](**reference["model"]).fit_ml()
    assert result.converged
    for label, (estimate, error) in reference["params"].items():
        label = tuple(label.split("/"))
        assert result.params[label] == pytest.approx(estimate, abs=0.25 * error)
        assert result.bse[label] == pytest.approx(error, rel=0.05)
    assert result.sigma2 == pytest.approx(reference["sigma2"], rel=0.05)
    assert result.llf == pytest.approx(reference["llf"], abs=0.3)
    sd = np.sqrt(np.diag(reference["cov_re"]))
    assert np.abs((result.cov_re.to_numpy() - reference["cov_re"]) / np.outer(sd, sd)).max() < 0.05


def test_competing_risks_match_jm():
    reference = JM["competing_risks"]
    result = pbc_model(**reference["model"]).fit_ml()
    assert result.converged
    for label, estimate in reference["params"].items():
        tolerance = 0.15 if label.startswith("association") else 0.02
        assert result.params[tuple(label.split("/"))] == pytest.approx(estimate, abs=tolerance)


def test_one_cause_in_a_dict_is_the_plain_fit():
    plain, named = pbc_model(), pbc_model(event={"death": CAUSES["death"]})
    for fit in (lambda m: m.fit_ml(), lambda m: m.fit(mstop=20), lambda m: m.fit(method="gradient", mstop=20)):
        result = fit(named)
        assert "survival[death]" in result.selected
        assert_same(result.params.rename(lambda part: part.removesuffix("[death]"), level=0), fit(plain).params)
        assert result.alpha == fit(plain).alpha
