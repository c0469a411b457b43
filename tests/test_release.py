"""A program written for an earlier release gets the same answers. Those never change: see release/README.md."""

import json

import pytest

from jmboost import JointBoost

from .release import program
from .release.v0_2 import program as program_0_2

RELEASES = {"0.1.0": program, "0.2.0": program_0_2}
# The release's answers here were wrong. The last tests say why, and hold the right ones.
CORRECTED = {
    program.marginal_booster: ("causes: params", "causes: cov_re", "causes: coef_path"),
    program.papers_booster: ("refit:",),
}


@pytest.mark.parametrize("version", RELEASES)
def test_released_calls_keep_their_arguments_and_defaults(version):
    current, stored = RELEASES[version].signatures(), RELEASES[version].FOLDER / "stored"
    for call, released in json.loads((stored / "signatures.json").read_text()).items():
        positional = [argument for argument in current[call] if argument[1] != "KEYWORD_ONLY"]
        assert positional == [argument for argument in released if argument[1] != "KEYWORD_ONLY"], call
        assert all(argument in current[call] for argument in released), call
        assert all(argument[2] is not None for argument in current[call] if argument not in released), call


@pytest.mark.parametrize(
    ("release", "chapter"),
    [
        pytest.param(release, chapter, id=f"{version}-{chapter.__name__}")
        for version, release in RELEASES.items()
        for chapter in release.CHAPTERS
    ],
)
def test_a_program_gets_the_answers_of_the_release(release, chapter):
    differences = program.run(chapter).differences(release.FOLDER / "stored" / f"{chapter.__name__}.json")
    differences = [line for line in differences if not line.startswith(CORRECTED.get(chapter, ()))]
    assert not differences, "\n".join(differences)


def test_the_path_with_two_causes_is_that_of_the_release_with_converged_posteriors():
    """The release stopped updating a posterior at a gain of 0.01, which made this path zigzag by 0.06 standard
    errors. These are its figures with that tolerance at 1e-10."""
    options = {"survival": "age", "event": program.CAUSES, "baseline": "weibull", "association": ["value", "slope"]}
    result = program.pbc_model(**options).fit(mstop=8)
    coefficients = [0.5345, 0.22387, 0, 0, 0.03842, 1.47461, 6.60316, 1.07478, 2.16112]
    baselines = [-12.31165, 0.94397, -6.14236, 0.16667]
    assert result.coef_path().iloc[-1].tolist() == pytest.approx(coefficients + baselines, rel=0.002)
    assert result.params.tolist() == pytest.approx(coefficients + baselines, rel=0.002)
    assert result.cov_re.to_numpy().ravel() == pytest.approx([1.01421, 0.10682, 0.10682, 0.03845], rel=0.002)


def test_the_refit_of_the_papers_booster_has_the_time_effect():
    """The booster stops before it picks time. The release then refitted a random slope without a mean slope."""
    sim, model = program.study()
    refit = model.fit(method="gradient", mstop=(20, 30, 25), step=(0.2, 0.1, 0.15), start="zero").refit()
    terms = {"longitudinal": "y ~ long_2", "shared": "shared_1 + shared_2 + time", "survival": "surv_1"}
    expected = JointBoost.from_formula(data=sim.data, **{**sim.formulas, **terms}).fit_ml()
    assert refit.params.to_dict() == pytest.approx(expected.params.to_dict())
