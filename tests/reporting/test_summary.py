"""The summary, as text and in the other formats."""

import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary

from jmboost import simulate
from jmboost.reporting.summary.layout import JointSummary, Section

from ..support.kinds import MODELS, PLAIN, fit_of, wide_fit
from ..support.models import aids_model, model_of, pbc_model


def text_of(result):
    return " ".join(str(result.summary()).split())


def cells(values):
    return [f"{value:.4f}" for value in values]


def assert_one_width(summary):
    lines = str(summary).splitlines()
    last_rule = max(j for j, line in enumerate(lines) if line.startswith("-" * 78))
    assert len({len(line) for line in lines[: last_rule + 1]}) == 1 and max(map(len, lines)) <= len(lines[1]) <= 100


def rows_of(result):
    return {line.split()[0]: line.split()[1:] for line in str(result.summary()).splitlines() if line.strip()}


def test_the_papers_summary(aids_paper):
    rows, text = rows_of(aids_paper), " ".join(str(aids_paper.summary()).split())
    assert isinstance(aids_paper.summary(), Summary)
    assert all(
        part in text for part in ("Subjects: 467", "Visits: 1405", "Events: 188", "20, 300, 120", "marker's unit")
    )
    beta = aids_paper.params["survival", "prevOI[T.AIDS]"]
    assert rows["prevOI[T.AIDS]"] == [f"{beta:.4f}", f"{np.exp(beta):.4f}"]
    assert rows["value"][:2] == ["(alpha)", f"{aids_paper.alpha:.4f}"]
    assert rows["lambda0"] == [f"{aids_paper.baseline_hazard(1).item():.4f}"]
    assert rows["sigma2"] == [f"{aids_paper.sigma2:.4f}"]


def test_a_fit_of_the_paper_that_has_not_moved_says_so(aids):
    result = aids_model(aids.assign(CD4=100 * aids["CD4"])).fit(method="gradient", mstop=50)
    assert "alpha cannot be trusted" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_fit_has_one_width_and_its_ratios_and_variances_with_their_limits(kind):
    result = fit_of(kind)
    assert_one_width(result.summary())
    assert_one_width(MODELS[kind]().fit(mstop=3).summary())
    rows = [row for row in csv.reader(io.StringIO(result.summary(alpha=0.1).as_csv())) if len(row) > 4]
    assert ["hazard ratio", "[0.05", "0.95]"] in [row[-3:] for row in rows]
    for ratio in result.hazard_ratios(alpha=0.1).itertuples():
        assert cells(ratio[1:4]) in [row[-3:] for row in rows]
    for label, *values in result.variance_components(alpha=0.1).itertuples():
        assert [label, *cells(values)] in rows


def test_a_row_holds_the_coefficient_and_its_test(aids_ml):
    rows, label = rows_of(aids_ml), ("shared", "obstime")
    assert [rows["obstime"][j] for j in (0, 1, 4, 5)] == cells(
        [aids_ml.params[label], aids_ml.bse[label], *aids_ml.conf_int().loc[label]]
    )
    assert rows["gender[T.male]"][3] == f"{aids_ml.pvalues['survival', 'gender[T.male]']:.3f}"
    limits = aids_ml.variance_components().loc["sd(residual)", ["lower", "upper"]]
    assert [rows["sigma2"][j] for j in (0, 2, 3)] == cells([aids_ml.sigma2, *limits**2])


def test_it_says_which_terms_reach_the_hazard_and_how():
    model = aids_model(longitudinal="CD4 ~ AZT + gender", survival="gender + prevOI", association=["value", "slope"])
    assert (
        "Terms that reach the hazard directly: gender, prevOI. Through CD4 (value, slope): the random effects, "
        "drug, obstime. Not at all: AZT." in text_of(model.fit_ml())
    )


def test_discrete_markers_have_odds_ratios_rate_ratios_and_a_dispersion():
    result = fit_of("families")
    rows = list(csv.reader(io.StringIO(result.summary().as_csv())))
    for marker, name in (("y_2", "odds ratio"), ("y_3", "rate ratio")):
        at, label = [row[0] for row in rows].index(f"shared[{marker}]"), (f"shared[{marker}]", "time")
        assert rows[at][5] == name
        assert rows[at + 1][5:] == cells(np.exp([result.params[label], *result.conf_int().loc[label]]))
    assert rows_of(result)["dispersion[y_3]"][0] == f"{result.sigma2['y_3']:.4f}"
    assert rows_of(result)["y_2"][0] == "binomial" and "integration error" not in text_of(fit_of("one marker"))


def test_a_sampled_integral_reports_its_error():
    sim = simulate(40, **PLAIN, alpha=[0.3, 0, 0], family="poisson", random_sd=0.6, random_state=0)
    text = text_of(model_of(sim).fit_ml(progress=False))
    assert 0 < float(re.search(r"integration error: (\S+)", text)[1]) < 0.5


def test_values_are_counted_by_marker(pbc):
    result = pbc_model(longitudinal={"b": "np.log(bili) ~ 1", "c": "np.log(chol) ~ 1"}).fit(mstop=0)
    assert rows_of(result)["c"] == ["gaussian", str(pbc["chol"].count())]
    assert "Random effects: full" in text_of(result)
    assert "Random effects: independent" in text_of(fit_of("independent"))


def test_a_cohort_shows_its_entry_strata_and_knots():
    text = text_of(fit_of("cohort"))
    assert all(part in text for part in ("Strata: 2 (sex)", "Entry: entry", "log_rate[2][sex=m]", "baseline: 4.0."))
    assert "ignored the entry correction" in text_of(MODELS["cohort"]().fit(mstop=2))
    assert "ignored" not in text


def test_of_many_markers_the_selected_are_shown_and_the_rest_counted():
    text = text_of(wide_fit())
    assert set(re.findall(r"y_\d+", text)) == {"y_4", "y_21"}
    assert all(part in text for part in ("28 markers, not selected", "(2 of 30 terms)", "sd(time[y_21])"))
    assert "No marker was selected" not in text
    for nothing in (wide_fit().at(0), wide_fit().at(0).refit()):
        assert "No marker was selected" in text_of(nothing) and nothing.selected_markers == []


def test_of_many_terms_the_most_important_are_shown():
    result = model_of(simulate(noise=731, random_state=0)).fit(method="gradient", mstop=400, start="zero")
    text = str(result.summary())
    assert len(text.splitlines()) < 120 and "of 734 terms" in text and "are not shown" in text
    assert all(name in text for name in ("surv_1 ", "surv_2 ", "surv_3 ", "shared_1 ", "long_1 "))


def test_only_a_refit_says_that_it_ignores_the_selection(aids_boosted, aids_ml):
    assert "ignore that selection" in text_of(aids_boosted.refit())
    assert "ignore that selection" not in text_of(aids_ml)


def test_long_names_are_broken_in_text_only(pbc):
    name = "serum_bilirubin_in_milligrams_per_decilitre_" * 3
    data = pbc.rename(columns={"bili": name, "age": f"age_{name}"})
    event = {f"death_{name}": "status == 2"}
    summary = (
        pbc_model(data, longitudinal=f"np.log({name}) ~ 1", survival=f"age_{name}", event=event).fit_ml().summary()
    )
    assert_one_width(summary)
    assert f"age_{name}" in summary.as_html() and f"age_{name}" in summary.as_csv()


def test_text_stays_text(aids):
    aids["prevOI"] = aids["prevOI"].cat.rename_categories({"AIDS": r"<50 a_b & 5% $\x$"})
    aids = aids.rename(columns={"CD4": r"$\y$<b>"})
    model = aids_model(aids, longitudinal=r"`$\y$<b>` ~ 1", event={r"$\z$": "death"}, survival="prevOI")
    for summary in (model.fit(mstop=10).summary(), model.fit_ml().summary()):
        assert "<50 a_b & 5%" in summary.as_text() and "<50 a_b & 5%" in summary.as_csv()
        assert "&lt;50 a_b &amp; 5%" in summary._repr_html_() and "<b>" not in summary.as_html()
        assert r"\textless{}50 a\_b \& 5\% \$\textbackslash{}x\$" in summary._repr_latex_()


def test_latex_has_one_tabular_for_each_table_with_its_header(aids_ml):
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end\{tabular\}", aids_ml.summary().as_latex(), re.DOTALL)
    assert len(tables) == len(aids_ml.summary().tables)
    for alignments, body in tables[1:]:
        rows = body.split(r"\\")[:-1]
        assert len(rows) > 1 and {row.count("&") + 1 for row in rows} == {len(alignments)}


class Words(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.words = []
        self.feed(html)

    def handle_data(self, data):
        self.words += data.split()


@settings(max_examples=40)
@given(*[st.text("ab <>&%$_{}\\\"',\n\t", min_size=1, max_size=150).filter(str.strip)] * 3)
def test_any_text_keeps_the_width_and_comes_back_from_html_and_csv(name, heading, note):
    facts = Section([["Marker:", name, "  Baseline:", "spline"]], title="Title")
    summary = JointSummary([facts, Section([[name, "1.0"]], [heading, "coef"])], [note])
    assert_one_width(summary)
    assert (
        Words(summary.as_html()).words
        == f"Title Marker: {name} Baseline: spline {heading} coef {name} 1.0 {note}".split()
    )
    assert list(csv.reader(io.StringIO(summary.as_csv())))[-2] == [name.strip(), "1.0"]


@pytest.fixture
def awkward_summary(aids):
    aids["prevOI"] = aids["prevOI"].cat.rename_categories({"AIDS": '<LOD, "50%"'})
    names = {name: aids["patient"] % (3 + j) for j, name in enumerate(["=dose", "+x", "-x", "@x"])}
    survival = " + ".join(["prevOI", *(f"`{name}`" for name in names)])
    return aids_model(aids.assign(**names), survival=survival, re_formula="1").fit_ml().summary()


def test_a_single_table_is_escaped_and_no_name_is_a_spreadsheet_formula(awkward_summary):
    (table,) = [table for table in awkward_summary.tables if "=dose" in table.as_text()]
    for html in (table.as_html(), table._repr_html_()):
        assert 'prevOI[T.<LOD, "50%"]' in " ".join(Words(html).words)
    assert r'\textless{}LOD, "50\%"' in table.as_latex_tabular() and "center" not in table.as_latex_tabular(False)
    rows = list(csv.reader(io.StringIO(table.as_csv())))[1:]
    assert [row[0] for row in rows] == ['prevOI[T.<LOD, "50%"]', "'=dose", "'+x", "'-x", "'@x"]
    assert min(float(cell) for row in rows for cell in row[1:]) < 0
    assert table.as_csv() in awkward_summary.as_csv()


def test_added_text_follows_the_notes_in_every_format(awkward_summary):
    awkward_summary.add_extra_txt(["=A <b> & c"])
    awkward_summary.extra_txt += "\nLast."
    expected = {
        "text": "=A <b> & c\nLast.",
        "html": "<p>=A &lt;b&gt; &amp; c</p>\n<p>Last.</p>",
        "latex": "=A \\textless{}b\\textgreater{} \\& c\n\nLast.",
        "csv": '"\'=A <b> & c"\n"Last."',
    }
    for form, ending in expected.items():
        text = getattr(awkward_summary, f"as_{form}")()
        assert text.endswith(ending) and text.count("Terms that reach the hazard") == 1
