"""The columns of weights= and cluster=."""

import numpy as np
import pandas as pd
import pytest

from jmboost import ModelWarning, datasets

from ..prediction import studies
from ..support.models import pbc_model
from .test_containers import CONTAINERS

pytestmark = pytest.mark.filterwarnings("error:.*clusters:jmboost.ModelWarning")
COLUMNS = ["id", "year", "bili", "years", "status", "age", "sex", "trt"]


def sampled(table):
    return table.assign(w=1 + table["id"] % 3 / 2, site=table["id"] * 7 % 24)


@pytest.fixture(scope="module")
def visits():
    return sampled(datasets.load_pbc()[COLUMNS].query("id <= 120"))


def build(data, **changes):
    return pbc_model(data, **{"weights": "w", "cluster": "site", "re_formula": "1", **changes})


def sampling(data, **changes):
    """Each subject's weight and the number of its cluster, in the model's order."""
    table = build(data, **changes)._design.table
    return pd.DataFrame({"w": table.sampling_weight, "site": table.cluster}, table.ids)


def test_each_subject_gets_its_weight_and_clusters_are_numbered_as_they_appear(visits):
    found, given = sampling(visits), visits.groupby("id").first()
    assert found["w"].tolist() == given["w"][found.index].tolist()
    assert found["site"].tolist() == pd.factorize(given["site"][found.index])[0].tolist()


@pytest.mark.parametrize("container", [name for name in CONTAINERS if name != "small integers"])
def test_any_container(container, visits):
    visits = visits.assign(site=pd.Categorical("site " + visits["site"].astype(str)), sex=visits["sex"].astype(str))
    np.testing.assert_array_equal(sampling(CONTAINERS[container](visits)), sampling(visits))


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(w=rows["w"].astype(str), site=rows["site"] / 10),
        lambda rows: rows.assign(w=rows["w"].astype("category"), site=pd.to_datetime(-rows["site"], unit="D")),
        lambda rows: rows.assign(**{name: rows[name].mask(rows["id"].duplicated()) for name in ("w", "site")}),
    ],
    ids=["text and floats", "categories and dates", "on the first row"],
)
def test_any_way_to_write_them(change, visits):
    pd.testing.assert_frame_equal(sampling(change(visits)), sampling(visits))


def test_neither_labels_nor_row_order_matter_even_for_subjects_who_are_alike(visits):
    alike = pd.concat([visits.assign(id=visits["id"] + 1000 * k, site=(visits["site"] + k**2) % 24) for k in range(3)])
    alike.loc[alike["id"] > 2060, "w"] = 5.0
    rng = np.random.default_rng(0)
    other = alike.assign(id=rng.permutation(3000)[alike["id"]], site=rng.permutation(24)[alike["site"]])
    np.testing.assert_array_equal(sampling(other.sample(frac=1, random_state=0)), sampling(alike))


def test_either_table_and_start_stop_rows():
    values, rows = studies.lab_values(), studies.start_stop_rows()
    options = {"entry": "start", "survival": "age + drug"}
    expected = sampling(values, survival_data=sampled(rows), **options)
    assert expected["w"].tolist() == (1 + expected.index % 3 / 2).tolist()
    for second in (rows, sampled(rows)):
        pd.testing.assert_frame_equal(sampling(sampled(values), survival_data=second, **options), expected)
    with pytest.raises(ValueError, match=r"'w' differs within \d+ subjects .* cannot change over time"):
        build(values, survival_data=sampled(rows).assign(w=1 + rows["drug"]), **options)


@pytest.mark.parametrize("has_two_tables", [False, True])
def test_a_subject_of_weight_0_is_as_if_it_were_not_there(has_two_tables, visits):
    is_out = visits["id"] % 5 == 0
    flawed = visits.assign(w=visits["w"].mask(is_out, 0), sex=visits["sex"].astype(str).mask(is_out, "other"))
    flawed.loc[is_out, ["bili", "years", "site"]] = [np.nan, -1.0, np.nan]

    def fit(rows):
        subjects = rows.drop(columns=["year", "bili"]).drop_duplicates("id") if has_two_tables else None
        rows = rows[["id", "year", "bili"]] if has_two_tables else rows
        return build(rows, survival_data=subjects, survival="ns(age, df=2) + sex", missing="raise").fit(mstop=5)

    result, expected = fit(flawed), fit(flawed[~is_out])
    pd.testing.assert_series_equal(result.params, expected.params, check_exact=True)
    pd.testing.assert_series_equal(result.resid, expected.resid)
    assert result.nobs == 96


def test_the_columns_may_have_other_roles_too(visits):
    pd.testing.assert_frame_equal(sampling(visits, survival="w + site"), sampling(visits))
    pd.testing.assert_frame_equal(sampling(visits, survival="C(site)", strata="w"), sampling(visits))
    assert sampling(visits, cluster="id")["site"].tolist() == list(range(120))


@pytest.mark.parametrize(
    ("column", "value", "rows", "message"),
    [
        ("w", -1, "id in (3, 5)", r"weight 'w' is negative for 2 subjects \(ids 3, 5\)"),
        ("w", np.inf, "id == 3", r"weight 'w' is infinite for 1 subject \(ids 3\)"),
        ("w", np.nan, "id in (3, 5)", r"weight 'w' is missing for 2 subjects \(ids 3, 5\)"),
        ("w", "heavy", "id == 3", r"'w' must hold numbers.*'heavy', in 4 rows \(ids 3\)"),
        ("w", 0, "id == 3 and year > 0", r"'w' differs within 1 subject \(ids 3\)"),
        ("w", 0, "id > 0", "0 for every subject"),
        ("site", None, "id == 3", r"cluster 'site' is missing for 1 subject \(ids 3\)"),
        ("site", " ", "id == 3", r"cluster 'site' is missing for 1 subject \(ids 3\)"),
        ("site", 99, "id == 3 and year > 0", r"'site' differs within 1 subject \(ids 3\)"),
        ("site", 1, "id > 0", "'site' is the same for all 120 subjects"),
    ],
)
def test_refused(column, value, rows, message, visits):
    visits = visits.astype({column: object})
    visits.loc[visits.eval(rows), column] = value
    with pytest.raises(ValueError, match=message):
        build(visits)


@pytest.mark.parametrize("argument", ["weights", "cluster"])
def test_an_unknown_column_is_refused(argument, visits):
    with pytest.raises(ValueError, match=f"{argument}=.*'nothing'|'nothing'.*{argument}="):
        build(visits, **{argument: "nothing"})


def test_each_does_not_catch_them(visits):
    for pattern, caught in (("w*", "w"), ("*e", "site")):
        with pytest.raises(ValueError, match=f"catches .*'{caught}'"):
            build(visits, survival=f"each('{pattern}')")


def test_few_or_doubtful_clusters_warn(visits):
    build(visits.assign(site=visits["id"] % 20))
    with pytest.warns(ModelWarning, match="only 19 clusters of 'site'"):
        build(visits.assign(site=visits["id"] % 19))
    for label, message in (("NA", "holds the text 'NA'"), ("S1 ", "case or")):
        with pytest.warns(UserWarning, match=message):
            build(visits.assign(site=("s" + visits["site"].astype(str)).mask(visits["id"] == 3, label)))


def test_a_subjects_own_prediction_reads_neither_column(visits):
    result, patient = build(visits).fit(mstop=5), visits.query("id == 2")
    expected = result.predict_survival(patient, 10)
    for rows in (patient.drop(columns=["w", "site"]), patient.assign(w=0, site=None), patient.assign(w="?")):
        pd.testing.assert_frame_equal(result.predict_survival(rows, 10), expected)
        pd.testing.assert_series_equal(result.predict(rows), result.predict(patient))
