"""Ordinary uses at the edges: the end of a study, visits on a schedule, and unusual places to run."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from jmboost import JointBoost
from jmboost.selection.parallel import one_thread

from ..support.models import CAUSES, aids_model, pbc_model
from ..support.truth import COLUMNS, draw


@pytest.mark.parametrize(
    ("event", "cause", "end"), [("status == 2", None, 5), (CAUSES, "death", 5), (CAUSES, None, 4.1 + 0.8)]
)
def test_the_horizon_may_be_the_end_of_the_study(pbc, event, cause, end):
    rows = pbc.assign(status=pbc["status"].where(pbc["years"] <= end, 0), years=pbc["years"].clip(upper=end))
    rows = rows[rows["year"] <= end]
    result = pbc_model(rows, survival="age", shared="year", event=event).fit_ml()
    at_end = result.accuracy(rows, 2, round(end, 1), cause=cause)
    pd.testing.assert_series_equal(at_end, result.accuracy(rows, 2, end - 1e-4, cause=cause), atol=1e-4)
    assert event is CAUSES or at_end["auc"] == pytest.approx(0.900, abs=0.001)
    result.plot_calibration(rows, 2, end, cause=cause)
    with pytest.raises(ValueError, match="Choose an earlier horizon"):
        result.accuracy(rows, 2, end + 0.1, cause=cause)


@pytest.mark.parametrize("formula", ["CD4 ~ C(obstime)", "CD4 ~ drug:C(obstime)"])
def test_a_mean_for_each_visit_is_drawn_at_the_visits(aids, formula):
    result = aids_model(longitudinal=formula, shared="1", re_formula="1").fit(mstop=3)
    fitted = result.plot_subject(aids, 7, landmark=6).axes[0].lines[0]
    expected = result.predict_marker(aids[aids["patient"] == 7], times=6, landmark=6)["marker"].item()
    assert list(fitted.get_xdata()) == [0, 2, 6] and fitted.get_ydata()[-1] == pytest.approx(expected, abs=1e-3)


def test_the_martingale_smoother_is_flat_for_a_right_model_and_bent_for_a_wrong_one():
    def smoother(log_hazard):
        data = draw(3000, 0, [log_hazard], end=5.0)
        result = JointBoost.from_formula("y ~ 1", "1", "x1 + t", data=data, event="status == 1", **COLUMNS).fit_ml()
        return result.plot_diagnostics().axes[4].lines[0].get_ydata()

    # Each of the ten means has a standard error of about 0.04.
    assert np.abs(smoother(lambda x, t, value, *_: np.log(0.1) + 0.3 * (value + 0.7 * t))).max() < 0.12
    assert np.abs(smoother(lambda x, t, value, *_: np.log(0.05) + 0.3 * value**2)).max() > 0.2


@pytest.fixture(scope="module")
def small():
    result = pbc_model(re_formula="1", survival="age").fit(mstop=1)
    return result, result.bootstrap(2).samples


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("closed", [False, True])
def test_resampling_needs_no_stream_for_its_bar(small, monkeypatch, progress, closed):
    stream = io.StringIO()
    stream.close()
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    pd.testing.assert_frame_equal(small[0].bootstrap(2, progress=progress).samples, small[1])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_every_backend_of_joblib_gives_the_same_resamples(small, backend):
    with parallel_config(backend=backend):
        pd.testing.assert_frame_equal(small[0].bootstrap(2, n_jobs=2).samples, small[1])


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_that_overlap_hold_blas_until_the_last_is_done():
    """The first to begin is the first to end, which would restore the setting too early and then wrongly."""
    first, second = one_thread(), one_thread()
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_the_threading_backend_leaves_blas_as_it_was(small):
    with threadpool_limits(2, user_api="blas"), parallel_config(backend="threading"):
        before = blas_threads()
        small[0].bootstrap(2, n_jobs=2)
        assert blas_threads() == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "disable", "progress", "is_shown"),
    [
        (io.StringIO, "", None, False),
        (Terminal, "", None, True),
        (Notebook, "", None, True),
        (Terminal, "1", None, False),
        (Notebook, "true", None, False),
        (Terminal, "0", None, True),
        (Terminal, "", False, False),
        (io.StringIO, "1", True, True),
    ],
)
def test_a_bar_appears_unasked_only_where_someone_watches(small, monkeypatch, stream, disable, progress, is_shown):
    monkeypatch.setattr("jmboost.selection.parallel._QUIET_SECONDS", 0)
    monkeypatch.setenv("TQDM_DISABLE", disable)
    monkeypatch.setattr(sys, "stderr", stream())
    small[0].refit(progress=progress)
    assert ("maximum likelihood" in sys.stderr.getvalue()) == is_shown


def test_a_refit_does_not_depend_on_its_workers(small):
    pd.testing.assert_series_equal(small[0].refit(n_jobs=2).params, small[0].refit().params, check_exact=True)
    with pytest.raises(ValueError, match="n_jobs"):
        small[0].refit(n_jobs=0)
