"""Ties, few subjects, and the folds of cross-validation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import jmboost.model
from jmboost import JointBoost, ModelWarning
from jmboost.prediction.accuracy import Scored
from jmboost.prediction.sample import WeightedSample
from jmboost.prediction.window import Outcomes, Window

from ..support.models import aids_model, pbc_model


def calibration_points(figure):
    return figure.axes[0].containers[0].lines[0].get_xydata()


def test_subjects_with_the_same_risk_stay_in_one_group(pbc):
    pbc = pbc.dropna(subset="spiders")
    model = pbc_model(pbc, longitudinal="spiders ~ 1", survival="1", shared="year", family="binomial", re_formula="1")
    points = calibration_points(model.fit_ml().plot_calibration(pbc, 0, 5))
    without = pbc.query("year == 0 and spiders == 0")
    assert len(points) == 2
    assert points[0, 1] == pytest.approx(without.eval("status == 2 and years <= 5").mean(), abs=0.01)


def test_risks_that_differ_by_rounding_are_tied():
    case = np.arange(40) < 10
    outcomes = Outcomes(np.where(case, 1.0, 6.0), case, case, np.zeros(40, dtype=bool), WeightedSample.simple(40))
    scored = Scored(Window(0, 6, 0), outcomes, 0.3 + 1e-15 * case)
    assert scored.auc.value == pytest.approx(0.5) and len(scored.roc().true_positive) == 2
    assert scored.calibration(4).observed.tolist() == pytest.approx([0.25])


def test_scores_from_a_few_subjects_warn_with_the_counts(aids, aids_ml):
    subjects = aids.drop_duplicates("patient")
    cases = subjects.eval("death == 1 and Time > 6").sum()
    for call in (aids_ml.accuracy, aids_ml.plot_roc, aids_ml.plot_calibration):
        with pytest.warns(ModelWarning, match=f"{cases} cases and 1 control;"):
            call(aids, 6, 21.3)
    with pytest.warns(ModelWarning, match="1 control;"):
        aids_model(re_formula="1").cross_validate(6, 21.3, folds=2, method="ml")
    horizon = subjects.query("death == 1 and Time > 6")["Time"].nsmallest(7).max()
    with pytest.warns(ModelWarning, match=r"rest on [789] cases.*and their limits"):
        aids_ml.accuracy(aids, 6, horizon, interval=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        aids_ml.accuracy(aids, 6, horizon)
        aids_ml.accuracy(aids, 6, 12, interval=True)


def test_a_model_without_predictors_has_a_cross_validated_auc_of_one_half(pbc):
    model = pbc_model(pbc[pbc["id"] <= 120], survival="1", association=None, re_formula="1")
    assert model.cross_validate([0, 2], 6, method="ml")["auc"].tolist() == pytest.approx([0.5, 0.5])


def test_several_landmarks_share_the_fits_of_the_folds(monkeypatch):
    model, fits, fit_ml = aids_model(re_formula="1"), [], jmboost.model.fit_ml
    monkeypatch.setattr(jmboost.model, "fit_ml", lambda *given, **named: fits.append(1) or fit_ml(*given, **named))
    table = model.cross_validate([2, 6], [8, 12], folds=2, method="ml")
    assert len(fits) == 2 and table.index.name == "landmark" and list(table) == ["horizon", "auc", "brier"]
    for landmark, horizon in ((2, 8), (6, 12)):
        alone = model.cross_validate(landmark, horizon, folds=2, method="ml")
        pd.testing.assert_series_equal(table.loc[landmark, ["auc", "brier"]], alone, check_names=False)
    assert list(model.cross_validate([2], 12, folds=2, mstop=2)) == ["auc", "brier"]


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_a_warning_from_a_fold_names_it_and_points_at_the_caller(backend, pbc):
    """The flag has one death among its carriers, so it has no estimate in the fold that holds that death out."""
    subjects = pbc.drop_duplicates("id")
    carriers = [*subjects.query("status == 0")["id"].head(40), subjects.query("status == 2")["id"].iloc[0]]
    model = pbc_model(pbc.assign(flag=pbc["id"].isin(carriers)), survival="flag", re_formula="1")
    with parallel_config(backend), pytest.warns(UserWarning) as caught:
        filters = list(warnings.filters)
        model.cross_validate(2, 6, folds=2, method="ml", n_jobs=2)
        assert warnings.filters == filters
    (found,) = [warning for warning in caught if "did not converge" in str(warning.message)]
    assert str(found.message).startswith(tuple(f"Cross-validation, fold {k} of 2: " for k in (1, 2)))
    assert found.filename == __file__


def test_a_bound_that_allows_every_selection_to_be_false_warns(study):
    sim, _ = study
    model = JointBoost.from_formula(data=sim.data, **sim.formulas)
    with pytest.warns(ModelWarning, match="does not rule out that all are false") as caught:
        weak = model.stability_selection(q=4, cutoff=0.55, pairs=1, step=0.5)
    count = sum(map(len, weak.selected.values()))
    assert count <= weak.pfer and f"picks {count} term" in str(caught[0].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        strong = model.stability_selection(q=3, cutoff=1, pairs=1, step=0.5)
    assert sum(map(len, strong.selected.values())) > strong.pfer


def test_times_that_differ_by_rounding_are_on_the_same_side_of_a_window(aids, aids_ml):
    landmark, horizon = 6.2, 12.07
    aids.loc[aids["Time"].between(6, 6.6), "Time"] = landmark
    assert (aids["Time"] == horizon).any()
    expected = aids_ml.accuracy(aids, landmark, horizon)
    for factor in (1 - 5e-8, 1 + 5e-8):
        np.testing.assert_allclose(
            aids_ml.accuracy(aids.assign(Time=aids["Time"] * factor), landmark, horizon), expected
        )
