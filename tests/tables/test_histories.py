"""Recurrences and transitions in each layout: what is read, what is refused, and what a prediction knows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import JointBoost

from ..support.histories import STATES, recurrences, states

ILLNESS = {name: event for name, event in STATES.items() if name != "ill -> well"}
STUDIES = {"recurrent": recurrences(60), "states": states(60), "illness": states(60, events=ILLNESS)}
BY_STATE = {"event": {"ill": "ill", "dead": "dead == 1"}, "event_time": {"ill": "onset", "dead": "last"}}
BY_STATE |= {"state": None, "entry": None}


def build(study, rows=None, **changes):
    arguments = STUDIES[study].arguments | {"re_formula": "1", "clock": "gap"} | changes
    return JointBoost.from_formula(**arguments | ({} if rows is None else {"survival_data": rows}))


def history(table, id=999):
    """A subject's first state, and the times and numbers of its events."""
    subject = table.ids.get_loc(id)
    events = table.events.keep(table.events.subject == subject)
    first = 0 if table.first_state is None else table.first_state[subject]
    return first, list(zip(events.time.tolist(), events.cause.tolist(), strict=True))


def new_rows(study, *rows):
    names = ["start", "stop", "event"] if study == "recurrent" else ["start", "stop", "from", "to"]
    return pd.DataFrame(rows, columns=names).assign(id=999, x=1.0)


def with_subject(study, *rows):
    return build(study, pd.concat([STUDIES[study].rows, new_rows(study, *rows)])[::-1])._design.table


def one_row_each(*more):
    rows = STUDIES["illness"].rows
    wide = rows.groupby("id").agg(x=("x", "first"), last=("stop", "max"), dead=("to", lambda to: "dead" in set(to)))
    wide = wide.assign(onset=rows.query("to == 'ill'").set_index("id")["stop"]).eval("ill = onset > 0").reset_index()
    others = [pd.DataFrame([{"id": 999, "x": 1.0} | row]) for row in more]
    return pd.concat([wide, *others]).astype(float).astype({"id": int})


def assert_same_fit(first, second):
    first, second = first.fit_ml(), second.fit_ml()
    assert first.converged and first.llf == pytest.approx(second.llf, abs=1e-5)
    np.testing.assert_allclose(first.params.to_numpy(), second.params.to_numpy(), atol=1e-4)


def test_the_layouts_of_states_agree():
    rows, by_rows = STUDIES["illness"].rows, build("illness")
    assert_same_fit(by_rows, build("illness", one_row_each(), **BY_STATE))
    assert_same_fit(by_rows, build("illness", event={"ill": "to == 'ill'", "dead": "to == 'dead'"}, state=None))
    long = STUDIES["illness"].visits.merge(one_row_each())
    assert_same_fit(by_rows, build("illness", data=long, survival_data=None, **BY_STATE))
    codes = {"well": 1, "ill": 2, "dead": 3}
    numbered = rows.assign(**{"from": rows["from"].map(codes).astype("category"), "to": rows["to"].map(codes)})
    options = {"transitions": ["1->2", "1 ->3", "2-> 3"], "clock": dict.fromkeys(["1 -> 2", "1->3", "2->3"], "gap")}
    assert_same_fit(by_rows, build("illness", numbered.sample(frac=1, random_state=0), **options))


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from(["weibull", "piecewise"]))
def test_one_state_with_two_exits_is_competing_risks(seed, baseline):
    exits = {"well -> ill": STATES["well -> ill"], "well -> dead": STATES["well -> dead"]._replace(rate=0.3)}
    arguments = states(80, seed, events=exits).arguments | {"baseline": baseline, "re_formula": "1"}
    causes = {"event": {"a": "to == 'ill'", "b": "to == 'dead'"}, "transitions": None, "state": None, "clock": "total"}
    assert_same_fit(JointBoost.from_formula(**arguments), JointBoost.from_formula(**arguments | causes))


@settings(max_examples=6)
@given(st.sampled_from(["recurrent", "states"]), st.sampled_from(["total", "gap"]), st.integers(0, 10**6))
def test_splitting_rows_changes_nothing(study, clock, seed):
    rows, rng = STUDIES[study].rows, np.random.default_rng(seed)
    chosen = rows.sample(frac=0.5, random_state=rng)
    cut = chosen["start"] + rng.uniform(0.01, 0.99, len(chosen)) * (chosen["stop"] - chosen["start"])
    before = chosen.assign(stop=cut, event="censored", to=chosen["from"])
    split = pd.concat([rows.drop(chosen.index), chosen.assign(start=cut), before])
    assert_same_fit(build(study, clock=clock), build(study, split, clock=clock))


def test_entry_in_any_state_and_gaps_in_risk():
    table = with_subject("states", (1, 2, "ill", "well"), (2.5, 3, "well", None), (3, 3.5, "well", "dead"))
    assert history(table) == (1, [(2, 2), (3.5, 3)])
    prevalent = one_row_each({"ill": 1, "onset": 0.5, "dead": 1, "last": 2}).eval("start = id // 999")
    assert history(build("illness", prevalent, **BY_STATE | {"entry": "start"})._design.table) == (1, [(2, 3)])


def test_a_recurrence_and_a_death_at_one_time_both_count():
    rows = pd.concat([STUDIES["recurrent"].rows, new_rows("recurrent", (0, 1, "relapse"), (1, 2, "both"))])
    rows = rows.assign(new=rows["event"].isin(["relapse", "both"]), dead=rows["event"].isin(["death", "both"]))
    model = build("recurrent", rows, event={"death": "dead", "relapse": "new"})
    assert history(model._design.table) == (0, [(1, 2), (2, 2), (2, 1)])
    assert ("association[death]", "frailty") in model.fit_ml().params
    with pytest.warns(UserWarning, match="events kept"):
        assert history(with_subject("recurrent", (0, 1, "relapse"), (1, 1, "death"))) == (0, [(1, 1), (1, 2)])


def test_the_warning_counts_each_event_on_a_row_of_length_0():
    rows = [(0, 1, "relapse"), *[(1, 1, "relapse")] * 3, *[(2, 2, "relapse")] * 2, (3, 4, "censored")]
    with pytest.warns(UserWarning, match=r"the row before: 3\) \(events lost: 2\)"):
        assert history(with_subject("recurrent", *rows)) == (0, [(1, 1)] * 4)


def test_an_illness_and_a_death_on_one_day_count_in_that_order():
    wide = one_row_each({"ill": 1, "onset": 2, "dead": 1, "last": 2})
    wide[["onset", "last"]] = np.ceil(wide[["onset", "last"]] * 100)
    visits = STUDIES["illness"].visits.eval("t = 100 * t")
    with pytest.warns(UserWarning, match="'well -> ill' and 'ill -> dead'.*moved back by 0.5"):
        assert history(build("illness", wide, data=visits, **BY_STATE)._design.table) == (0, [(199.5, 1), (200, 3)])
    with pytest.warns(UserWarning, match="moved back"), pytest.warns(UserWarning, match="events kept"):
        _, (ill, dead) = history(with_subject("states", (0, 2, "well", "ill"), (2, 2, "ill", "dead")))
    assert 1.99 < ill[0] < 2 and (ill[1], dead) == (1, (2, 4))


def test_what_is_unknown_is_not_passed_over():
    with pytest.warns(UserWarning, match="ids 999.* no 'event'"):
        assert 999 not in with_subject("recurrent", (0, 1, None), (1, 2, "death")).ids
    with pytest.warns(UserWarning, match="ids 999.* no 'from'"):
        assert 999 not in with_subject("states", (0, 1, "well", "ill"), (1, 2, None, "dead")).ids
    with pytest.warns(UserWarning, match="ids 999.* no 'onset'"):
        build("illness", one_row_each({"ill": 1, "onset": None, "dead": 0, "last": 2}), **BY_STATE)
    with pytest.warns(UserWarning, match="ids 999.*stayed free"):
        build("illness", one_row_each({"ill": 0, "onset": 1, "dead": 1, "last": 2}), **BY_STATE)


@pytest.mark.parametrize(
    ("study", "rows", "message"),
    [
        ("illness", [(0, 1, "ill", "well")], "'ill -> well' for 1 subject .* does not list"),
        ("states", [(0, 1, "well", "ill"), (1, 2, "well", None)], "such as 'well' after 'ill'"),
        ("states", [(0, 1, "well", "dead"), (1, 2, "dead", None)], "after an absorbing state"),
        ("states", [(0, 1, "dead", None)], "after an absorbing state"),
        ("states", [(0, 1, "well", "daed")], "has 'censored', 'daed'"),
        ("states", [(0, 1, "wel", "dead")], "has 'wel'"),
        ("states", [(0, 1, "well", None), (2, 2, "well", "ill"), (2, 3, "ill", None)], "follows a gap"),
        ("recurrent", [(0, 1, "death"), (1, 2, "relapse")], "not the last"),
    ],
)
def test_an_impossible_history_is_refused(study, rows, message):
    with pytest.raises(ValueError, match=message):
        with_subject(study, *rows)


def test_an_illness_after_death_is_refused():
    with pytest.raises(ValueError, match="'ill' is entered after an absorbing state"):
        build("illness", one_row_each({"ill": 1, "onset": 3, "dead": 1, "last": 2}), **BY_STATE)


@pytest.mark.parametrize(
    ("study", "changes", "message"),
    [
        ("recurrent", {"recurrent": True}, "is for one event"),
        ("recurrent", {"recurrent": "lesion"}, "names no event"),
        ("recurrent", {"entry": None}, "needs start-stop rows"),
        ("recurrent", {"event": {"relapse": "stop > 9", "death": "event == 'death'"}}, "'relapse' has no events"),
        ("recurrent", {"entry_correction": True}, "cannot be combined with recurrent="),
        ("recurrent", {"clock": "reset"}, "clock must be one of"),
        ("recurrent", {"frailty": "gamma"}, "frailty must be"),
        ("recurrent", {"state": "from"}, "needs transitions="),
        ("states", {"entry_correction": True}, "cannot be combined with transitions="),
        ("states", {"recurrent": True}, "cannot be combined with transitions="),
        ("states", {"transitions": [f"{j} -> {j + 1}" for j in range(41)]}, "the limit is 40"),
        ("states", {"transitions": ["well - ill"]}, "a list of texts"),
        ("states", {"transitions": ["well -> ill", "well->ill"]}, "twice"),
        ("states", {"transitions": ["ill -> ill"]}, "its own state"),
        ("states", {"state": None}, "state= and event="),
        ("states", BY_STATE, "a key for each state"),
        ("illness", {"transitions": list(STATES)}, "'ill -> well' has no events"),
        ("illness", BY_STATE | {"event_time": {"ill": 3, "dead": "last"}}, "must be the name of a column"),
    ],
)
def test_faulty_arguments_are_refused(study, changes, message):
    with pytest.raises(ValueError, match=message):
        build(study, **changes)


def test_a_prediction_knows_the_events_up_to_the_landmark():
    visits = pd.DataFrame({"id": 999, "t": [0.0, 0.5], "y": 1.0})

    def read(model, rows, landmark=None):
        table = model._design.encoding.read(visits, rows, outcome=False, landmark=landmark)
        return *history(table), table.end[0]

    model, rows = (
        build("states"),
        new_rows("states", (0, 1, "ill", "well"), (1, 2, "well", "ill"), (2, 3, "ill", "dead")),
    )
    assert read(model, rows, 1.5) == (1, [(1, 2)], 1.5)
    assert read(model, rows, 0.7) == (1, [], 0.7)
    assert read(model, rows) == (1, [(1, 2), (2, 1)], 2)
    assert read(model, rows[:1], 1) == (1, [(1, 2)], 1)
    assert read(model, new_rows("states", (0, None, "ill", None))) == (1, [], 0.5)
    with pytest.raises(ValueError, match="had ended with an event"):
        read(model, rows, 3)
    with pytest.raises(ValueError, match="the data lack 'to'"):
        read(model, rows.drop(columns="to"))

    rows = new_rows("recurrent", (0, 1, "relapse"), (1, None, None))
    assert read(build("recurrent"), rows, 2) == (0, [(1, 1)], 2)
    model = build("illness", one_row_each(), **BY_STATE)
    alive = pd.DataFrame({"id": [999], "x": 1.0, "ill": 1, "onset": 1.0})
    assert read(model, alive) == (0, [(1, 1)], 1) and read(model, alive, 0.7) == (0, [], 0.7)
    assert model.fit_ml().required_columns.query("role == 'history'").index.tolist() == ["ill", "onset"]
