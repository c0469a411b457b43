"""Every kind of fit that release 0.1.0 saved still opens, and answers as it did."""

import pandas as pd
import pytest

from ..release.answers import without_model_warnings
from .format1_cases import FOLDER, KINDS, answers_of, load, model


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_format_1_answers_as_in_the_release(kind):
    with without_model_warnings():
        differences = answers_of(kind).differences(FOLDER / f"{kind}.json")
    if kind == "marginal_causes":
        # In a resample with very few transplants, the release's own estimate is off because its posteriors lag.
        # With those converged it gives 0.099 for age, as a new fit does. The next test covers this bootstrap.
        differences = [line for line in differences if not line.startswith("bootstrap.")]
    if kind == "gradient":  # the release's refit lacked the time effect, which the last test covers
        differences = [line for line in differences if not line.startswith("refit:")]
    assert not differences, "\n".join(differences)


def test_a_file_of_format_1_resamples_as_a_new_fit_does():
    loaded, fresh = load("marginal_causes", include_data=True), KINDS["marginal_causes"][0]()
    samples = loaded.bootstrap(2).samples
    pd.testing.assert_frame_equal(samples, fresh.bootstrap(2).samples, rtol=1e-6)
    assert samples["survival[transplant]", "age"].iloc[0] == pytest.approx(0.0993, abs=0.0005)


def test_the_papers_booster_from_a_file_of_format_1_is_refitted_with_the_time_effect():
    refit = load("gradient", include_data=True).refit()
    pd.testing.assert_series_equal(refit.params, model(text_ids=True).fit_ml().params, rtol=1e-6)
