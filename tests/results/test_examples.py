"""The examples in the docstrings of the results. They share the fits that the example of the class makes."""

import doctest
import importlib
import inspect
import pkgutil

import pytest

import jmboost.results
from jmboost import JointResults


def public_calls():
    """The package's functions and the methods of its classes, as far as they are defined among the results."""
    exported = [getattr(jmboost, name) for name in jmboost.__all__]
    members = [
        member
        for owner in filter(inspect.isclass, exported)
        for name, member in inspect.getmembers(owner)
        if not name.startswith("_")
    ]
    return [call for call in filter(inspect.isfunction, exported + members) if call.__module__ in MODULES]


MODULES = [module.name for module in pkgutil.walk_packages(jmboost.results.__path__, "jmboost.results.")]


@pytest.fixture(scope="module")
def fits():
    names = {}
    for example in doctest.DocTestParser().get_examples(JointResults.__doc__):
        exec(example.source, names)
    return names | {"found": names["model"].select()}


@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))]
)
def test_examples(name, fits, tmp_path, monkeypatch):
    """Every example in the module's source runs, and none is where doctest does not look."""
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    failed, attempted = doctest.testmod(module, extraglobs=fits)
    assert not failed and attempted == inspect.getsource(module).count(">>> ") > 0


def test_every_public_call_has_an_example_that_uses_it():
    calls = public_calls()
    assert {JointResults.summary, jmboost.compare, jmboost.TuningResults.fit} <= set(calls)
    for call in calls:
        examples = doctest.DocTestParser().get_examples(call.__doc__ or "")
        assert any(f"{call.__name__}(" in example.source for example in examples), call.__qualname__
