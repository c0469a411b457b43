"""A program over the public names and arguments that release 0.2.0 added. Each chapter fills one file of answers."""

import inspect
import tempfile
import warnings
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import jmboost
from jmboost import JointBoost

from .. import members
from .. import program as earlier
from ..members import EXACT, MARGINAL, MAXIMUM, MONTE_CARLO, PENALISED, error_of, under
from ..program import CAUSES, add_stop, pbc_model, pbc_rows

FOLDER = Path(__file__).parent
MARKERS = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1"}
NEW_CALLS = {
    "": "compare",
    "JointResults": "total_effect mean_survival mean_incidence mean_marker plot_fit plot_roc t_test wald_test "
    "wald_test_terms compare_lr_test hazard_ratios variance_components plot_hazard_ratios",
    "BootstrapResults": "variance_components",
}


def signatures():
    """For each call of either release, its arguments in order: [name, kind, default]."""
    found = earlier.signatures()
    for owner, names in NEW_CALLS.items():
        for name in names.split():
            arguments = inspect.signature(reduce(getattr, [*owner.split(), name], jmboost)).parameters.values()
            found[f"{owner}.{name}"] = [
                [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in arguments
            ]
    return found


def new_patients():
    return pbc_rows("id in [151, 153]")


def estimates(add, result, tolerance, bse):
    """As `members.estimates`, for any number of markers and causes."""
    shift = members.allowed_shift(result, tolerance, bse)
    spread = np.sqrt(np.diag(result.cov_re))
    add("params", result.params, shift)
    add("selected", result.selected)
    add("selected_markers", result.selected_markers)
    add("nobs", result.nobs)
    add("sigma2", getattr(result, "sigma2", None), 0, 5 * tolerance.prediction)
    add("cov_re", result.cov_re, 2 * tolerance.prediction * np.outer(spread, spread))
    add("llf", result.llf, tolerance.llf)
    add("summary", result.summary())
    if result.method == "ml":
        add("bse", result.bse, 0, 2 * tolerance.bse)
        add("converged", result.converged)
        add("df_model", result.df_model, 0.1 if tolerance is PENALISED else EXACT)
    else:
        members.path(add, result, tolerance, shift)


def whole_fit(add, result, tolerance, bse):
    estimates(add, result, tolerance, bse)
    members.training_rows(add, result, tolerance)
    members.new_rows(add, result, tolerance, new_patients(), [4, 7], 2)


def add_table(add, name, table, tolerance=MAXIMUM):
    """A table of functions of the estimates and their standard errors."""
    add(name, table, 5 * tolerance.prediction, 5 * tolerance.prediction)


def add_test(add, name, test):
    """One of statsmodels' results."""
    add(f"{name}: class", type(test).__name__)
    add(f"{name}: shapes", [np.shape(test.statistic), np.shape(test.pvalue)])
    add(f"{name}: statistic", pd.Series(np.ravel(test.statistic)), 0.02, 0.02)
    add(f"{name}: pvalue", pd.Series(np.ravel(test.pvalue)), 0.01)


def data(answers):
    add = answers.add
    add("names", all(hasattr(jmboost, name) for name in ("compare", "ModelWarning", "Simulation")))
    add("ModelWarning", issubclass(jmboost.ModelWarning, UserWarning))
    sim = jmboost.simulate(
        30,
        alpha=[0.5, 0, -0.2, 0.1],
        intercept=[1.0, 0.0, 0.5, 0.5],
        time_effect=[1.0, 0.5, 0.0, 0.2],
        sigma2=[0.1, 0.1, 0.1, 0.5],
        family=["gaussian", "binomial", "poisson", "negativebinomial"],
        random_sd=0.5,
        random_correlation=0.3,
        marker_correlation=0.4,
        regular_visits=True,
        censoring=(0.5, 1.5),
        noise=1,
        random_state=0,
    )
    for member in ("data", "formulas", "params", "sigma2", "random_effects"):
        add(f"simulate.{member}", getattr(sim, member), EXACT, EXACT)


def several_markers(answers):
    add = answers.add
    full = pbc_model(MARKERS, baseline="weibull")
    result = full.fit_ml(n_jobs=1, progress=False)
    whole_fit(under(add, "full"), result, MAXIMUM, result.bse)
    boosted = full.fit(mstop=25)
    whole_fit(under(add, "boosted"), boosted, MARGINAL, result.bse)
    refit = boosted.refit()
    estimates(under(add, "refit"), refit, MAXIMUM, refit.bse)
    add("alpha", error_of(lambda: result.alpha))

    by_marker = {"shared": {"bili": "year + trt"}, "re_formula": {"albumin": "1"}}
    models = {
        "independent": pbc_model(MARKERS, re_structure="independent", event=CAUSES, survival="age"),
        "by marker": pbc_model(MARKERS, **by_marker, association={"bili": "value + slope", "albumin": None}),
        "a list": pbc_model(["albumin ~ 1"], re_formula="1"),
        "a sum": pbc_model("albumin + protime ~ 1", re_formula="1"),
        "each": pbc_model('each("alb*") ~ 1', 'each("ag*")', re_formula="1"),
    }
    for name, model in models.items():
        fit = model.fit_ml()
        estimates(under(add, name), fit, MAXIMUM, fit.bse)
    independent = models["independent"]
    estimates(under(add, "independent, boosted"), independent.fit(mstop=15), MARGINAL, independent.fit_ml().bse)


def families(answers):
    rows = pbc_rows().dropna(subset=["hepato"]).assign(count=lambda table: table["bili"].round(), days=2.0)
    options = {"data": rows, "survival": "age", "shared": "year", "re_formula": "1"}
    models = {
        "binomial": pbc_model("hepato ~ 1", family=sm.families.Binomial(), **options),
        "a comparison": pbc_model("albumin < 3.5 ~ 1", family="binomial", **options),
        "poisson": pbc_model("count ~ offset(np.log(days))", family="poisson", **options),
        "negativebinomial": pbc_model("count ~ 1", family="negativebinomial", **options),
        "mixed": pbc_model(
            {"albumin": "albumin ~ 1", "hepato": "hepato ~ 1"}, family={"hepato": "binomial"}, **options
        ),
    }
    for name, model in models.items():
        add, result = under(answers.add, name), model.fit_ml()
        estimates(add, result, PENALISED, result.bse)  # their quadrature is coarser than that of normal markers
        add("fittedvalues", result.fittedvalues, 0.01, 0.01)
        answers.add_form(f"{name}: resid", result.resid)
        members.forecast(add, "predict_marker", result.predict_marker(rows.query("id == 2"), 5, 3, draws=0), PENALISED)
        boosted = model.fit(mstop=5)
        add("boosted", boosted.params, members.allowed_shift(boosted, MARGINAL, result.bse))


def start_stop_rows():
    """Every second patient starts a drug after two years."""
    subjects = pbc_rows().drop_duplicates("id")[["id", "age", "sex", "trt", "years", "status"]]
    rows = subjects.assign(start=0.0, stop=subjects["years"], died=subjects["status"] == 2, drug=0)
    starts = (rows["id"] % 2 == 0) & (rows["stop"] > 2)
    before, after = rows[starts].assign(stop=2.0, died=False), rows[starts].assign(start=2.0, drug=1)
    return pd.concat([rows[~starts], before, after])


def cohorts(answers):
    add, rows = answers.add, pbc_rows()
    late = rows.assign(start=(rows["id"] % 3) * 0.4 * np.minimum(rows["years"], 2))
    cohort = {"data": rows[["id", "year", "bili"]], "survival_data": start_stop_rows(), "entry": "start"}
    cohort |= {"event_time": "stop", "event": "died"}
    models = {
        "entry": pbc_model(data=late, entry="start", baseline="weibull"),
        "entry_correction": pbc_model(data=late, entry="start", entry_correction=True),
        "strata": pbc_model(survival="age", strata=["trt"], baseline="weibull"),
        "modified": pbc_model(survival="age + trt", association="value + value:trt"),
        "lag": pbc_model(association="lag(value, 1)"),
        "ns": pbc_model(survival="ns(age, df=2)"),
        "start-stop": pbc_model(survival="age + drug", shared="year + drug", **cohort),
    }
    for name, model in models.items():
        result = model.fit_ml()
        estimates(under(add, name), result, MAXIMUM, result.bse)
        add(f"{name}: baseline_hazard", result.baseline_hazard([0.5, 1.0]), 0, 0.03)
        boosted = model.fit(mstop=6)
        add(f"{name}: boosted", boosted.params, members.allowed_shift(boosted, MARGINAL, result.bse))
    scenario = pd.DataFrame({"id": 2, "age": 56, "start": [0, 6], "drug": [0, 1]})
    forecast = result.predict_survival(cohort["data"].query("id == 2"), [6, 10], 4, survival_data=scenario, draws=0)
    members.forecast(add, "scenario", forecast, MAXIMUM)


def hypotheses_and_tables(answers):
    add = answers.add
    result, smaller = (pbc_model(survival=terms, baseline="weibull").fit_ml() for terms in ("age + sex + trt", "age"))
    for name, constraints in {
        "text": "survival:trt = 0, age = 0.05",
        "matrix": np.eye(len(result.params))[1:3],
    }.items():
        add_test(add, f"t_test({name})", result.t_test(constraints))
        add_table(add, f"t_test({name}).summary_frame", result.t_test(r_matrix=constraints).summary_frame())
        add_test(add, f"wald_test({name})", result.wald_test(constraints))
    add_test(add, "wald_test(scalar)", result.wald_test(r_matrix="age = 0", scalar=False))
    add("wald_test_terms: class", type(result.wald_test_terms()).__name__)
    add("wald_test_terms", result.wald_test_terms().table, 0.02, 0.02)
    further = {"extra_constraints": [("both", "age = 0, value = 0")], "combine_terms": ["trt"]}
    add("wald_test_terms(options)", result.wald_test_terms(skip_single=True, **further, scalar=True).table, 0.02, 0.02)
    test = result.compare_lr_test(restricted=smaller)
    add("compare_lr_test: types", [isinstance(test, tuple), *(isinstance(value, float) for value in test)])
    add("compare_lr_test", pd.Series(test), 0.02)
    add("compare", jmboost.compare(results={"larger": result, "smaller": smaller}), 0.02)
    add_table(add, "hazard_ratios", result.hazard_ratios())
    add_table(add, "hazard_ratios(options)", result.hazard_ratios(per={"age": 10}, alpha=0.2).loc[:, :"pvalue"])
    add_table(add, "variance_components", result.variance_components())
    add_table(add, "variance_components(alpha)", result.variance_components(alpha=0.2))
    add_table(add, "bootstrap.variance_components", smaller.bootstrap(2).variance_components(alpha=0.5))
    add_table(add, "total_effect", result.total_effect("trt", times=[1, 5], alpha=0.2))
    add("as text", [isinstance(getattr(result.summary(), f"as_{form}")(), str) for form in ("html", "csv", "latex")])
    boosted = pbc_model().fit(mstop=3)
    add("not for a boosted fit", [error_of(boosted.hazard_ratios), error_of(lambda: boosted.t_test("age = 0"))])
    add("after a selection", "note" in boosted.refit().hazard_ratios().attrs)


def means_and_accuracy(answers):
    add, rows = answers.add, pbc_rows()
    subjects = rows.drop_duplicates("id")[["id", *earlier.SUBJECT_COLUMNS]]
    one = pbc_model(re_formula="1").fit_ml()
    two = pbc_model(MARKERS, "age", event=CAUSES, re_formula="1").fit_ml()
    for name, result in {"one marker": one, "two markers and causes": two}.items():
        for mean in ("mean_survival", "mean_incidence", "mean_marker"):
            add_table(add, f"{name}: {mean}", getattr(result, mean)(rows, [1, 4]))
            options = {"times": 3, "by": "trt", "survival_data": subjects, "alpha": 0.2}
            add_table(add, f"{name}: {mean}(options)", getattr(result, mean)(rows[["id", "year"]], **options))
    add("accuracy(interval)", one.accuracy(rows, 2, 6, interval=True, alpha=0.2), 0.005)
    add("accuracy(against)", one.accuracy(rows, 2, 6, against=pbc_model(survival="1", re_formula="1").fit_ml()), 0.01)
    add_table(add, "total_effect by cause", two.total_effect("trt", [2]))


def selection(answers):
    add = answers.add
    sim = jmboost.simulate(150, survival=(1.0,), alpha=[0.8, 0, 0], lambda0=0.3, random_sd=1, noise=0, random_state=2)
    formulas = {**sim.formulas, "shared": "time", "re_formula": "1", "re_structure": "independent"}
    model = JointBoost.from_formula(data=sim.data, **formulas)
    probed = model.fit(mstop="probing", step=0.5)
    add_stop(add, "probing", probed.mstop)
    add("probing: markers", probed.selected_markers)
    tuned = model.tune(folds=2, step=0.5)
    add_stop(add, "tune.best", tuned.best)
    add("tune.table", tuned.table.head(3), MARGINAL.llf)
    stable = model.stability_selection(q=2, cutoff=0.8, pairs=2, step=0.5)
    add("stability", stable.table.sort_index(), 0.26)  # one of the four fits
    scores = pbc_model(MARKERS, re_formula="1").cross_validate(2, 6, folds=2, mstop=10, step=0.3)
    add("cross_validate", scores, MONTE_CARLO)


def plots_and_files(answers):
    add, rows = answers.add, pbc_rows()
    model = pbc_model(MARKERS, "ps(age, df=4) + sex", re_formula="1")
    result, boosted = model.fit_ml(), model.fit(mstop=8)
    plots = {
        "plot_fit": (lambda **ax: result.plot_fit(rows, by="trt", survival_data=None, markers="bili", **ax), 2),
        "plot_roc": (lambda **ax: result.plot_roc(rows, 2, 6, cause=None, survival_data=None, **ax), 1),
        "plot_hazard_ratios": (lambda **ax: result.plot_hazard_ratios(per={"age": 10}, markers=["bili"], **ax), 1),
    }
    for name, (plot, panels) in plots.items():
        figure, axes = plt.subplots(1, panels)
        add(name, plot())
        add(f"{name}(ax)", plot(ax=axes) is figure)
    add("plot_diagnostics(markers)", result.plot_diagnostics(markers="albumin"))
    add("plot_effect(markers)", result.plot_effect("trt", markers="bili"))
    add("plot_subject(markers)", result.plot_subject(rows, 2, markers=["bili"]))
    add("plot_paths(markers)", boosted.plot_paths(markers="bili"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.jmb")
        result.save(path)
        add("loaded", jmboost.load(path).hazard_ratios() - result.hazard_ratios(), EXACT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pbc_model("np.log(bili) ~ year", shared="1").fit(mstop=0)
    add("a doubtful model warns", any(issubclass(one.category, jmboost.ModelWarning) for one in caught))


CHAPTERS = [
    data,
    several_markers,
    families,
    cohorts,
    hypotheses_and_tables,
    means_and_accuracy,
    selection,
    plots_and_files,
]
