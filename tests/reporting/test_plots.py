"""The figures draw the numbers that the tables give, and can be read."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import jmboost
from jmboost import JointBoost, datasets, simulate

from ..support.models import CAUSES, aids_model, model_of, pbc_model
from ..support.truth import COLUMNS, draw

MARKERS = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1", "hepato": "hepato ~ 1"}


@pytest.fixture(scope="module")
def three():
    """Three markers, one of them binary, and two causes. All associations are in the model."""
    model = pbc_model(longitudinal=MARKERS, family={"hepato": "binomial"}, re_formula="1", event=CAUSES)
    return model.fit(mstop=4, step=0.5, always=["value[bili]", "value[albumin]", "value[hepato]"])


@pytest.fixture(scope="module")
def smooth():
    options = {"survival": "ps(age, df=4) + sex + age:sex", "association": "value + value:year", "re_formula": "1"}
    return pbc_model(**options).fit_ml()


def line(panel, label):
    (found,) = [curve for curve in panel.lines if curve.get_label() == label]
    return found


def legend_of(figure):
    return [text.get_text() for text in (figure.legends or [figure.axes[0].get_legend()])[0].texts]


def titles(figure):
    return [" ".join(panel.get_title().split()) for panel in figure.axes]


def band_at(panel, x):
    """The lower and upper end of a panel's first band."""
    corners = panel.collections[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return [heights.min(), heights.max()]


def test_a_subjects_figure_has_the_predictions_and_their_bands(aids, aids_ml):
    figure, patient = aids_ml.plot_subject(aids, 7, landmark=6, horizon=18), aids[aids["patient"] == 7]
    marker, risk = figure.axes
    assert line(marker, "measured").get_ydata().tolist() == patient.query("obstime <= 6")["CD4"].tolist()
    for panel, label, table in [
        (marker, "forecast", aids_ml.predict_marker(patient, 18, 6)),
        (risk, "event-free", aids_ml.predict_survival(patient, 18, 6)),
    ]:
        assert line(panel, label).get_xydata()[-1] == pytest.approx([18, table.iloc[0, 2]], abs=1e-3)
        assert band_at(panel, 18) == pytest.approx(table[["lower", "upper"]].iloc[0].tolist(), abs=0.02)
    assert set(legend_of(figure)) == {"fitted", "measured", "forecast", "95% limits", "event-free", "landmark"}


@pytest.mark.parametrize(("ids", "shown"), [(float, "7"), ("{:03d}".format, "007"), ("P${}$".format, r"P\$7\$")])
def test_an_id_is_shown_as_it_was_written(aids, aids_boosted, ids, shown):
    figure = aids_boosted.plot_subject(aids.assign(patient=aids["patient"].map(ids)), ids(7))
    assert figure.axes[0].get_title() == f"patient {shown}"


def test_a_last_visit_at_the_end_of_follow_up_says_what_to_give(aids, aids_ml):
    patient = aids[aids["patient"] == 7]
    patient = patient.assign(
        obstime=patient["obstime"].mask(patient["obstime"] == patient["obstime"].max(), aids["Time"].max())
    )
    with pytest.raises(ValueError, match="Give an earlier landmark=, or a later horizon="):
        aids_ml.plot_subject(patient)
    assert (
        len(aids_ml.plot_subject(patient, landmark=6).axes) == len(aids_ml.plot_subject(patient, horizon=22).axes) == 2
    )


def test_a_subject_has_a_panel_for_each_marker_and_a_curve_for_each_cause(pbc, three):
    figure, patient = three.plot_subject(pbc, 2, landmark=4, horizon=9), pbc[pbc["id"] == 2]
    labels = [" ".join(panel.get_ylabel().split()) for panel in figure.axes]
    assert labels == ["bili", "albumin", "probability of hepato", "cumulative incidence"]
    drawn = [line(panel, "forecast").get_ydata()[-1] for panel in figure.axes[:3]]
    assert drawn == pytest.approx(three.predict_marker(patient, 9, 4)["marker"].tolist(), abs=2e-3)
    drawn = [line(figure.axes[3], cause).get_ydata()[-1] for cause in CAUSES]
    assert drawn == pytest.approx(three.predict_incidence(patient, 9, 4)["incidence"].tolist(), abs=2e-3)
    assert three.plot_subject(pbc, 2, markers="albumin").axes[0].get_ylabel() == "albumin"
    with pytest.raises(ValueError, match="no marker 'albumen'. Did you mean 'albumin'"):
        three.plot_subject(pbc, 2, markers=["bili", "albumen"])
    with pytest.raises(ValueError, match="has 4 panels, but ax holds 1"):
        three.plot_subject(pbc, 2, ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="subject must be one of"):
        three.plot_subject(pbc)


def test_counts_over_different_exposures_are_drawn_as_rates():
    sim = simulate(100, noise=0, family="poisson", random_sd=0.5, longitudinal=[], shared=[], random_state=0)
    rng = np.random.default_rng(0)
    data = sim.data.assign(days=rng.integers(1, 5, len(sim.data)))
    data["y"] = rng.poisson(3 * data["days"])
    options = sim.formulas | {"longitudinal": "y ~ offset(np.log(days))", "re_formula": "1", "association": None}
    panel = JointBoost.from_formula(data=data, **options).fit(mstop=0).plot_subject(data, 3, horizon=1.05).axes[0]
    patient = data[data["id"] == 3]
    assert line(panel, "measured").get_ydata() == pytest.approx((patient["y"] / patient["days"]).to_numpy())
    assert line(panel, "forecast").get_ydata() == pytest.approx(3, rel=0.25)


def test_the_diagnostics_draw_the_residuals(aids, aids_ml):
    figure = aids_ml.plot_diagnostics()
    by_fitted, by_time, _, effects, _, _ = figure.axes
    assert len(set(titles(figure))) == 6 and by_time.get_xlabel() == "obstime"
    residuals = aids_ml.resid / np.sqrt(aids_ml.sigma2)
    assert np.sort(by_fitted.collections[0].get_offsets()[:, 0].data) == pytest.approx(np.sort(aids_ml.fittedvalues))
    assert by_time.lines[0].get_ydata() == pytest.approx(residuals.groupby(aids["obstime"]).mean().to_numpy())
    slopes = aids_ml.random_effects["obstime"]
    assert line(effects, "obstime").get_ydata() == pytest.approx(np.sort(slopes - slopes.mean()) / slopes.std(ddof=0))
    assert aids_ml.plot_diagnostics(ax=plt.subplots(4)[1]).axes[3].get_title() == "Cox-Snell residuals"


def test_the_cox_snell_curve_is_the_nelson_aalen_estimate(aids, aids_paper):
    cox_snell = aids_paper.plot_diagnostics().axes[-1]
    hazard, died = aids_paper.resid_cox_snell, aids.groupby("patient")["death"].first() > 0
    x, drawn = cox_snell.lines[0].get_xydata()[300]
    assert drawn == pytest.approx(sum(1 / (hazard >= value).sum() for value in hazard[died & (hazard <= x)]))
    assert band_at(cox_snell, x)[0] < drawn < band_at(cox_snell, x)[1]


@pytest.mark.parametrize(("trend", "is_right"), [(0.0, True), (2.0, False)])
def test_the_cox_snell_curve_of_a_noisy_marker_leaves_the_diagonal_only_if_the_model_is_wrong(trend, is_right):
    data = draw(4000, 0, [lambda x, t, value, *_: -2.3 + 0.6 * value + trend * (np.abs(t - 2) < 0.5)], sigma=2)
    result = JointBoost.from_formula("y ~ 1", "1", "x1 + t", data=data, event="status == 1", **COLUMNS).fit_ml()
    panel = result.plot_diagnostics().axes[-1]
    x, drawn = panel.lines[0].get_xydata().T
    places = np.searchsorted(x, [0.1, 0.3, 0.6, 1.0, 1.5])
    errors = [np.ptp(band_at(panel, x[j])) / 3.92 for j in places]
    assert (np.abs(drawn - x)[places] < 3 * np.array(errors)).all() == is_right


def test_the_diagnostics_of_several_markers_and_causes(three):
    figure = three.plot_diagnostics()
    assert len(set(titles(figure))) == 16 and figure.axes[8].get_xlabel() == "fitted probability"
    assert [text.get_text() for text in figure.axes[-1].get_legend().texts] == list(CAUSES)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_residuals_of_a_right_discrete_marker_are_flat(family):
    options = {"noise": 0, "longitudinal": [], "shared": [], "intercept": 0, "time_effect": 0, "random_sd": (1, 0.01)}
    sim = simulate(600, family=family, **options, random_state=0)
    panel = model_of(sim, re_formula="1").fit_ml().plot_diagnostics().axes[0]
    residuals = panel.collections[0].get_offsets()[:, 1]
    assert np.abs(panel.lines[0].get_ydata()).max() < 3.5 * np.sqrt(10 / len(residuals))
    assert residuals.std() == pytest.approx(1, abs=0.05)


def test_an_effect_is_a_ratio_to_a_marked_reference(pbc, smooth):
    figure = smooth.plot_effect("ps(age, df=4)", values=[30, 40, 50, 60, 70])
    panel, ages = figure.axes[0], pbc.groupby("id")["age"].first()
    median = ages[ages.between(30, 70)].median()
    curve = smooth.effect("ps(age, df=4)", values=[30, 40, 50, 60, 70, median])["effect"].to_numpy()
    assert line(panel, "estimate").get_ydata() == pytest.approx(np.exp(curve[:-1] - curve[-1]))
    assert line(panel, f"reference: age = {median:.4g}").get_xydata().tolist() == [[median, 1]]
    assert titles(figure) == ["ps(age, df=4) in survival, at sex = f"]
    assert (panel.get_yscale(), panel.get_ylabel()) == ("log", "hazard ratio")
    assert sorted(panel.lines[-1].get_xdata()) == pytest.approx(sorted(ages[ages.between(30, 70)]))
    assert "sex: m against f" in legend_of(smooth.plot_effect("age:sex"))


def test_the_effect_of_an_association_in_time_is_the_whole_association(smooth):
    weights = pd.Series(0.0, smooth.params.index)
    weights["association", "value"], weights["association", "value:year"] = 1, 4
    row = smooth.effect("value:year", values=[4]).iloc[0]
    assert row["effect"] == pytest.approx(weights @ smooth.params)
    error = np.sqrt(weights @ smooth.cov_params() @ weights)
    assert row["upper"] - row["effect"] == pytest.approx(1.959964 * error, rel=1e-5)


def test_an_effect_has_a_panel_for_each_marker_on_its_own_scale(three):
    figure = three.plot_effect("year", values=[0, 2])
    labels = [panel.get_ylabel() for panel in figure.axes]
    assert labels == ["difference in bili", "difference in albumin", "odds ratio of hepato"]
    odds_ratio = np.exp(2 * three.params["shared[hepato]", "year"])
    assert line(figure.axes[2], "estimate").get_ydata() == pytest.approx([1, odds_ratio])
    with pytest.raises(ValueError, match="Choose one with part="):
        three.effect("year")
    with pytest.raises(ValueError, match="no curve"):
        three.plot_effect("sex", part="survival[death]")


def test_a_term_keeps_its_line_in_every_panel_and_the_legend_hides_no_curve():
    result = pbc_model(survival="age + sex", shared="year + age + sex", re_formula="1").fit(mstop=12, step=0.5)
    figure = result.plot_paths()
    shared, survival = figure.axes
    for part, panel in (("shared", shared), ("survival", survival)):
        assert line(panel, "sex").get_ydata() == pytest.approx(result.coef_path()[part, "sex[T.m]"].to_numpy())
    colours = {(curve.get_label(), to_hex(curve.get_color())) for curve in shared.lines[:-1] + survival.lines[:-1]}
    assert len(colours) == len(dict(colours)) == len({colour for _, colour in colours})
    figure.canvas.draw()
    assert not any(figure.legends[0].get_window_extent().overlaps(panel.bbox) for panel in figure.axes)
    assert "survival: age" in [
        text.get_text() for text in result.plot_paths(ax=plt.subplots()[1]).axes[0].legend_.texts
    ]
    with pytest.raises(ValueError, match="part must be one of"):
        result.plot_paths(part="hazard")


def test_the_figures_of_many_markers_show_the_selected_ones():
    options = {"noise": 0, "longitudinal": [], "shared": [], "survival": [0.5], "random_sd": 1}
    sim = simulate(200, alpha=[0.0] * 20 + [0.5] * 10, **options, random_state=0)
    result = model_of(sim, re_formula="1").fit(mstop=30, step=0.5)
    assert len(result.selected_markers) > 6
    figure = result.plot_paths()
    assert titles(figure) == ["association", "survival"] and len(legend_of(figure)) <= 10
    assert len(figure.axes[0].lines) == len(result.selected_markers) + 1
    assert titles(result.plot_paths(part="shared[y_2]")) == ["shared[y_2]"]
    shown = titles(result.plot_fit(sim.data))[:-1]
    first = (result.coef_path()["association"] != 0).sum().nlargest(6).index
    assert sorted(f"value[{name}]" for name in shown) == sorted(first)


def test_the_fit_stands_against_observed_means_and_kaplan_meier(aids, aids_ml):
    from statsmodels.duration.survfunc import SurvfuncRight

    figure = aids_ml.plot_fit(aids, by="drug")
    marker, survival = figure.axes
    assert legend_of(figure)[-2:] == ["drug = ddC", "drug = ddI"]
    rows = aids[aids["drug"] == "ddI"]
    fitted, observed = marker.lines[2:4]
    assert observed.get_ydata() == pytest.approx(rows.groupby("obstime")["CD4"].mean().to_numpy())
    assert fitted.get_ydata() == pytest.approx(
        aids_ml.fittedvalues[rows.index].groupby(rows["obstime"]).mean().tolist()
    )
    model, steps = survival.lines[2:4]
    assert model.get_ydata() == pytest.approx(aids_ml.mean_survival(rows, model.get_xdata())["survival"], abs=1e-3)
    subjects = rows.drop_duplicates("patient")
    assert steps.get_ydata()[1:-1] == pytest.approx(SurvfuncRight(subjects["Time"], subjects["death"]).surv_prob)
    with pytest.raises(ValueError, match="at most 10"):
        aids_ml.plot_fit(aids, by="Time")


def test_the_fit_of_several_markers_and_causes(pbc, three):
    figure = three.plot_fit(pbc)
    assert titles(figure) == [*MARKERS, *CAUSES] and "Aalen-Johansen" in legend_of(figure)
    fitted, observed = figure.axes[2].lines[:2]
    assert fitted.get_ydata() == pytest.approx(observed.get_ydata(), abs=0.1)


def test_with_late_entry_the_models_curve_follows_those_at_risk():
    """Those who enter late are at higher risk, so the mean curve of all subjects would lie far off."""
    rng, n = np.random.default_rng(0), 1500
    late = np.arange(n) % 2
    end = 2.0 * late + rng.exponential(1 / np.where(late, 0.6, 0.05))
    subjects = pd.DataFrame(
        {"id": np.arange(n), "late": late, "entry": 2.0 * late, "T": end.clip(max=4), "died": end < 4}
    )
    data = pd.concat([subjects.assign(t=subjects["entry"] + delay) for delay in (0, 1e-4)], ignore_index=True)
    data = data.assign(y=rng.normal(size=2 * n) + np.tile(rng.normal(size=n), 2)).query("t <= T")
    columns = {"id": "id", "time": "t", "event_time": "T", "event": "died", "entry": "entry", "re_formula": "1"}
    result = JointBoost.from_formula("y ~ 1", "late", data=data, **columns).fit_ml()
    model, steps = result.plot_fit(data).axes[1].lines
    observed = steps.get_ydata()[np.searchsorted(steps.get_xdata(), model.get_xdata(), side="right") - 1]
    assert model.get_ydata() == pytest.approx(observed, abs=0.03)
    assert np.abs(result.plot_diagnostics().axes[4].lines[0].get_ydata()).max() < 0.2


def test_the_area_under_the_roc_curve_is_the_auc(aids, aids_ml, aids_boosted):
    (panel,) = aids_ml.plot_roc(aids, 6, 12).axes
    x, y = panel.lines[0].get_xydata().T
    auc = aids_ml.accuracy(aids, 6, 12)["auc"]
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(auc) and f"AUC {auc:.2f}" in panel.lines[0].get_label()
    aids_boosted.plot_roc(aids, 6, 12, ax=panel)
    assert panel.lines[0].get_color() != panel.lines[2].get_color() and len(panel.get_legend().texts) == 2


def test_calibration_has_limits_and_sizes(aids, aids_ml):
    figure = aids_ml.plot_calibration(aids, 6, 12, groups=1)
    points, _, (bars,) = figure.axes[0].containers[0]
    at_risk = aids[aids["Time"] > 6]
    assert points.get_xdata() == pytest.approx(1 - aids_ml.predict_survival(at_risk, 12, 6, draws=0)["survival"].mean())
    lower, upper = bars.get_segments()[0][:, 1]
    assert lower < points.get_ydata()[0] < upper and f"n = {at_risk['patient'].nunique()}" in legend_of(figure)[1]


def test_the_forest_plot_draws_the_table(competing, aids_boosted):
    (panel,) = competing.plot_hazard_ratios(per={"age": 10}).axes
    names = [label.get_text() for label in panel.get_yticklabels()]
    row = names.index("survival[death]") + 1
    expected = competing.hazard_ratios(per={"age": 10}).loc["survival[death]", "age"]
    assert names[row] == "age, per 10" and panel.get_xscale() == "log"
    (drawn,) = np.flatnonzero(panel.lines[0].get_ydata() == row)
    assert panel.lines[0].get_xdata()[drawn] == pytest.approx(expected["ratio"])
    assert panel.collections[0].get_segments()[drawn][:, 0] == pytest.approx(expected[["lower", "upper"]].tolist())
    assert "ignore the selection" in " ".join(aids_boosted.refit().plot_hazard_ratios().axes[0].get_xlabel().split())
    with pytest.raises(ValueError, match=r"refit\(\)"):
        aids_boosted.plot_hazard_ratios()


def test_tuning_shows_the_folds_and_stability_the_frequencies():
    model = aids_model(datasets.load_aids().query("patient <= 200"), re_formula="1")
    tuning = model.tune(folds=3, step=0.5)
    panel = tuning.plot().axes[0]
    assert line(panel, "all folds").get_ydata() == pytest.approx(tuning.table["loglike"].to_numpy())
    assert line(panel, "best stop").get_xdata()[0] == tuning.best
    folds = np.array([curve.get_ydata() for curve in panel.lines[2:]])
    assert len(folds) == 3 and folds.mean(axis=0) == pytest.approx(tuning.table["loglike"].to_numpy())
    stable = model.stability_selection(q=2, cutoff=0.8, pairs=2, step=0.5)
    assert [bar.get_width() for bar in stable.plot().axes[0].patches] == stable.frequencies.tolist()[::-1]


def test_a_model_without_its_data_draws_all_but_the_residuals(pbc, smooth, tmp_path):
    smooth.save(tmp_path / "model.jmb")
    loaded = jmboost.load(tmp_path / "model.jmb")
    for figure in (loaded.plot_effect("ps(age, df=4)"), loaded.plot_fit(pbc), loaded.plot_hazard_ratios()):
        figure.savefig(io.BytesIO(), format="svg")
    with pytest.raises(ValueError, match="include_data=True"):
        loaded.plot_diagnostics()
