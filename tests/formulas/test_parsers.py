"""Left sides, offsets and association formulas, as text."""

import pytest

from jmboost.formulas import syntax
from jmboost.formulas.association import parse_association
from jmboost.formulas.longitudinal import parse_longitudinal
from jmboost.formulas.parser import Parser

COLUMNS = ["a", "b", "p_1", "p_2", "p_3", "x y", "alk.phos", "class", "µg", "trt", "year", "days", "value", "id"]


def parser(columns=COLUMNS):
    made = Parser(columns, {"delay": 0.5}, 10)
    made.reserved.append("id")
    return made


@pytest.mark.parametrize(
    ("given", "expected", "by_marker"),
    [
        ("np.log( a ) ~ 1", {"np.log( a )": "np.log(a)"}, False),
        ("a + np.log(b) ~ trt", {"a": "a", "np.log(b)": "np.log(b)"}, True),
        ("(a + b) ~ 1", {"a": "a", "b": "b"}, True),
        ("(a + b) / 2 ~ 1", {"(a + b) / 2": "(a + b) / 2"}, False),
        ("a - b ~ 1", {"a - b": "a - b"}, False),
        ("a + b > 2 ~ 1", {"a + b > 2": "a + b > 2"}, False),
        ("a == '~+' ~ 1", {"a == '~+'": "a == '~+'"}, False),
        ("a:b ~ 1", {"a:b": "a:b"}, False),
        ("{a / 10} ~ 1", {"{a / 10}": "a / 10"}, False),
        ("`x y` + alk.phos + class + µg ~ 1", {name: name for name in ["x y", "alk.phos", "class", "µg"]}, True),
        ("np.log(µg) ~ 1", {"np.log(µg)": "np.log(`µg`)"}, False),
        ("each('p_*') - p_2 + a ~ 1", {"p_1": "p_1", "p_3": "p_3", "a": "a"}, True),
        ("each('p_[1]') ~ 1", {"p_1": "p_1"}, False),
        (["a ~ 1"], {"a": "a"}, True),
        (("a + b ~ 1", "np.log(p_1) ~ trt"), {"a": "a", "b": "b", "np.log(p_1)": "np.log(p_1)"}, True),
        ({"first": "np.log(a) ~ 1", 2: "b ~ 1"}, {"first": "np.log(a)", "2": "b"}, True),
    ],
)
def test_the_markers_of_a_left_side(given, expected, by_marker):
    parsed = parse_longitudinal(given, parser())
    assert [(marker.name, marker.response.name) for marker in parsed.markers] == list(expected.items())
    assert parsed.by_marker == by_marker


@pytest.mark.parametrize(
    ("right", "offset", "terms"),
    [
        ("offset(np.log(days)) + trt", "np.log(days)", ["Intercept", "trt"]),
        ("offset(`x y`)", "x y", ["Intercept"]),
        ("offset(days) + offset(-b / 2)", "I(`days` + I(-b / 2))", ["Intercept"]),
    ],
)
def test_an_offset_is_no_term(right, offset, terms):
    (marker,) = parse_longitudinal(f"a ~ {right}", parser()).markers
    assert marker.offset.name == offset and [term.name for term in marker.terms] == terms


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "at least one formula"),
        ({"a": 3}, "must be a string"),
        ("~ a", "one marker on its left"),
        ("a ~ b ~ trt", "one marker on its left"),
        ({"both": "a + b ~ 1"}, "'both' has 2. Give a list"),
        (["a ~ 1", "a + b ~ trt"], "'a' stands on the left of two formulas"),
        ("np.log(a) + 1 ~ 1", r"write I\(np.log\(a\) \+ 1\)"),
        ("a b ~ 1", "does not parse"),
        ("aa + b ~ 1", "no column 'aa'.*Did you mean 'a'"),
        ("ps(a) ~ 1", "is no marker"),
        ("each('q*') ~ 1", "matches no column"),
        ("each('*') ~ 1", "catches.*'id'"),
        ("each('p_*') - each('p*') ~ 1", "leaves no marker"),
        ("np.log(each('p_*')) ~ 1", "term by itself"),
        (["p_1 ~ 1", "a ~ each('p_*')"], "catches.*'p_1'"),
        ("a ~ offset(days):trt", "term by itself"),
        ("a ~ trt - offset(days)", "is added on the right"),
        ("cbind(a, b) ~ 1", "one 0 or 1 per row"),
    ],
)
def test_a_faulty_longitudinal_formula_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        parse_longitudinal(given, parser())


def test_formulaic_parses_a_right_side_once_for_all_markers(monkeypatch):
    parsed, formula = [], syntax.Formula
    monkeypatch.setattr(syntax, "Formula", lambda text: parsed.append(text) or formula(text))
    columns = [f"p_{k}" for k in range(50)]
    markers = parse_longitudinal([f"np.log({name}) ~ trt" for name in columns], parser([*columns, "trt"])).markers
    assert parsed == ["trt"] and len(markers) == 50 and len({id(marker.terms) for marker in markers}) == 1


def associations(given):
    reader = parser()
    parsed = parse_association(given, reader, reader.terms("trt", "survival"))
    return [(form.name, *(term.name for term in modifiers)) for form, modifiers in parsed.items()]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (None, []),
        (["area", "value", "area"], [("value", "Intercept"), ("area", "Intercept")]),
        ("lag(value, 1.0) + slope + lag(value, 1)", [("slope", "Intercept"), ("lag(value, 1)", "Intercept")]),
        ("lag(value, 3 * delay):trt", [("lag(value, 1.5)", "trt")]),
        ("average(since='entry', window=4 * delay)", [('average(window=2, since="entry")', "Intercept")]),
        ("change(value, 1):trt + area() + area", [("area", "Intercept"), ("change(value, 1)", "trt")]),
        ("value * trt", [("value", "Intercept", "trt")]),
        ("(value + slope):trt + value", [("value", "Intercept", "trt"), ("slope", "trt")]),
        ("value + ps(year):value", [("value", "Intercept", "year", "ps(year)")]),
        ("value:each('p_*') - value:p_2", [("value", "p_1", "p_3")]),
        (["value", "value:Q('value'):`x y`"], [("value", "Intercept", "Q('value'):x y")]),
    ],
)
def test_the_forms_and_modifiers_of_an_association(given, expected):
    assert associations(given) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "must be one of"),
        ("1", "must be one of"),
        (True, "must be one of"),
        ("value + slop", "must be one of.*got 'slop'"),
        ("value * a", "'a' has no value.*Put it in survival"),
        ("value:slope", "one form"),
        ("2:value", "one form"),
        ("I(value ** 2)", "linear in each form"),
        ("ns(value, df=3)", "function of a form is not supported"),
        ("np.abs(change(value, 1))", "function of a form is not supported"),
        ("I(area(window=2) ** 2)", "function of a form is not supported"),
        ("np.exp(random)", "function of a form is not supported"),
        ("change", "over what time"),
        ("change(slope, 1)", "Only the value has a change"),
        ("change(value, 0)", "above 0"),
        ("area(window=-1)", r"window in area\(window=-1\) must be one number above 0"),
        ("average(2)", "by name"),
        ("area(since=3)", "by name"),
        ("random(days)", "all random effects"),
        ("value(a)", "dict by marker"),
        ("lag(slope, 1)", "Only the value can be lagged"),
        ("lag(value, -1)", "0 or more"),
        ("lag(value, days)", "one number"),
        ("value:trtt", "no column 'trtt', which the association formula needs"),
        ("value:offset(days)", "longitudinal formula"),
    ],
)
def test_a_faulty_association_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        associations(given)


def test_the_callers_own_function_named_offset_is_a_term():
    (marker,) = parse_longitudinal("a ~ offset(days)", Parser(COLUMNS, {"offset": abs}, 10)).markers
    assert marker.offset is None and marker.terms[1].name == "offset(days)"
