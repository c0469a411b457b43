"""The arrays and the labels of a model with several markers, against direct formulas."""

import numpy as np
import pytest

from jmboost import JointBoost, datasets

from ..support.models import CAUSES

COLUMNS = {"id": "id", "time": "year", "event_time": "years"}


@pytest.fixture(scope="module")
def data():
    pbc = datasets.load_pbc()
    return pbc.assign(count=pbc["protime"].round(), days=1 + pbc["year"])


@pytest.fixture(scope="module")
def design(data):
    formulas = {
        "bili": "np.log(bili) ~ 1",
        "albumin": "albumin ~ 1",
        "chol": "np.log(chol) ~ np.log(platelet)",
        "count": "count ~ offset(np.log(days))",
    }
    association = {"chol": "slope + area + lag(value, 2)", "count": "value + value:sex + value:ps(year)"}
    options = {"family": {"count": "poisson"}, "association": association, "event": CAUSES, **COLUMNS}
    with pytest.warns(UserWarning, match="missing values in 'platelet'"):
        model = JointBoost.from_formula(
            formulas, "age + sex + trt:year", "trt + year + I(year ** 2)", data=data, **options
        )
    return model._design


def test_a_marker_is_missing_where_it_or_its_covariate_is(design, data):
    rows = data.iloc[design.table.row]
    bili, _, chol, count = design.data.markers
    np.testing.assert_allclose(bili.y, np.log(rows["bili"]))
    np.testing.assert_allclose(chol.y, np.log(rows["chol"]).where(rows["platelet"].notna()))
    np.testing.assert_allclose(chol.longitudinal.at_visits()[chol.observed, 1], np.log(rows["platelet"][chol.observed]))
    np.testing.assert_allclose(count.offset, np.log(rows["days"]))


def test_the_forms_on_the_nodes(design):
    chol, t = design.data.markers[2], design.data.times
    lagged = np.maximum(t - 2, 0)
    expected = {"slope": [1 + 0 * t, 2 * t], "area": [t**2 / 2, t**3 / 3], "lag(value, 2)": [lagged, lagged**2]}
    for j, form in enumerate(design.encoding.markers[2].forms):
        np.testing.assert_allclose(chol.shared.nodes[:, j], expected[form.name], rtol=1e-6, atol=5e-4)
    after_lag = np.maximum(design.table.end - 2, 0)
    np.testing.assert_allclose(design.data.nodes.sums(design.data.node_weights * lagged), after_lag**2 / 2, atol=1e-6)


def test_markers_with_the_same_formulas_share_their_columns(design):
    bili, albumin = design.data.markers[:2]
    assert bili.shared is albumin.shared and bili.random is albumin.random


def test_the_catalogue_names_every_position(design):
    catalogue, layout = design.encoding.catalogue, design.encoding.layout
    assert layout == design.data.layout and len(catalogue.columns) == layout.n_mean
    assert catalogue.columns[layout.places[2].longitudinal.stop - 1] == ("longitudinal[chol]", "np.log(platelet)")
    assert catalogue.columns[layout.alpha[1, 0]] == ("association[death]", "value[bili]")
    assert ("association[death]", "value[count]:sex[T.m]") in catalogue.columns
    owners = np.repeat(catalogue.marker, catalogue.learners.size)
    np.testing.assert_array_equal(owners, layout.marker_of(np.arange(layout.n_mean)))
    assert not catalogue.learners.unshrunk[catalogue.is_association].any()


def test_restricting_keeps_the_markers_with_an_association(design):
    catalogue = design.encoding.catalogue
    smooth = catalogue.find(("association[death]", "value[count]:ps(year)"), "") & catalogue.learners.smooth
    keep = catalogue.with_linear_parts(catalogue.learners.unshrunk | smooth | catalogue.find("value[albumin]", ""))
    smaller, kept = design.restrict(keep)
    assert [marker.name for marker in smaller.encoding.markers] == ["albumin", "count"]
    selected = smaller.encoding.catalogue.by_part(kept)
    assert selected["association[transplant]"] == ["value[albumin]"]
    assert selected["association[death]"] == ["value[albumin]", "value[count]:year", "value[count]:ps(year)"]

    (first,) = design.restrict(catalogue.learners.unshrunk)[0].encoding.markers
    assert first.name == "bili" and not first.associations


def test_blocks_of_subjects_give_the_same_arrays(design, monkeypatch):
    monkeypatch.setattr("jmboost.design.arrays._BLOCK_NODES", 3000)
    again = design.encoding.arrays(design.table)
    np.testing.assert_allclose(again.markers[2].shared.nodes, design.data.markers[2].shared.nodes, atol=1e-8)
    np.testing.assert_array_equal(again.hazard.nodes, design.data.hazard.nodes)


def test_given_spans(design):
    encoding, table = design.encoding, design.table.take(np.arange(3))
    start, end = np.array([0.0, 1.0, 3.0]), np.array([2.0, 1.0, 9.0])
    between = encoding.arrays(table, start, end)
    np.testing.assert_allclose(
        between.nodes.sums(between.node_weights * between.times), (end**2 - start**2) / 2, rtol=1e-6
    )


def test_new_data_must_suit_the_family(design, data):
    table = design.encoding.read(data.dropna().assign(count=1.5), None, outcome=True)
    with pytest.raises(ValueError, match=r"poisson marker 'count' can hold only whole numbers.*1\.5"):
        design.encoding.arrays(table)
