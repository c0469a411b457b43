"""The manual's examples, the worked analyses, and the package's surface."""

import ast
import doctest
import graphlib
import inspect
import re
import runpy
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jmboost

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "datasets").glob("*/README.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [jmboost.model, jmboost.simulation, jmboost.datasets]

pytestmark = pytest.mark.filterwarnings("error::jmboost.ModelWarning")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    """A text block right after an example is its output."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for code, output in BLOCK.findall(text):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_index_and_the_readme_link_to_every_page():
    index, readme = (path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "index.md", ROOT / "README.md"))
    for page in (ROOT / "docs").glob("*.md"):
        assert f"](docs/{page.name})" in readme
        assert f"]({page.name})" in index or page.name == "index.md"


def with_two_folds(method):
    """Further folds would only repeat the same work."""
    return lambda *arguments, **options: method(*arguments, **options | {"folds": 2})


@pytest.mark.parametrize(("name", "expected"), [("aids", "Best of 1000 triples"), ("pbc", "association[transplant]")])
def test_a_worked_analysis_runs(name, expected, tmp_path, monkeypatch, capsys):
    for method in ("tune", "cross_validate"):
        monkeypatch.setattr(jmboost.JointBoost, method, with_two_folds(getattr(jmboost.JointBoost, method)))
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "datasets" / name / "analysis.py"))
    printed, written = capsys.readouterr().out, [path.name for path in tmp_path.iterdir()]
    assert expected in printed and written and all(name in printed.splitlines()[-1] for name in written)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def public_names():
    public = {name: getattr(jmboost, name) for name in jmboost.__all__ if name != "__version__"}
    public |= {name: getattr(jmboost.datasets, name) for name in jmboost.datasets.__all__}
    for owner in [value for value in public.values() if inspect.isclass(value) and not issubclass(value, Warning)]:
        public |= {f"{owner.__name__}.{name}": value for name, value in inspect.getmembers(owner) if name[0] != "_"}
    return public


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name, value in public_names().items():
        assert inspect.getdoc(value) and re.search(rf"[`.]{name.rpartition('.')[2]}\b", reference), name


def test_every_public_call_documents_its_parameters_its_result_and_an_example():
    for name, call in public_names().items():
        if inspect.isroutine(call):
            text, signature = inspect.getdoc(call), inspect.signature(call)
            section = text.partition("Parameters\n---")[2].partition("Examples\n---")[0]
            listed = " ".join(line.partition(" : ")[0] for line in section.splitlines() if line[:1].isalpha())
            assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", listed)), name
            assert "Returns\n---" in text or signature.return_annotation in (None, "None"), name
            assert ">>> " in text.partition("Examples\n---")[2], name
            is_run = inspect.getmodule(call) in WITH_EXAMPLES or call.__module__.startswith("jmboost.results.")
            assert is_run, name  # those of the results are run by results/test_examples.py


def test_import_loads_neither_matplotlib_nor_statsmodels():
    code = "import sys, jmboost; print([name for name in ('matplotlib', 'statsmodels') if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_no_part_of_the_results_inherits_or_overrides_another():
    parts = jmboost.JointResults.__bases__
    assert all(part.__bases__ == (object,) for part in parts)
    members = [name for owner in (jmboost.JointResults, *parts) for name in vars(owner) if not name.startswith("__")]
    assert len(members) == len(set(members))


def imports_of(statements, package):
    nodes = [node for statement in statements for node in ast.walk(statement)]
    imports = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
        for module in [node.module] if node.module else [alias.name for alias in node.names]:
            imports.add(resolve_name("." * node.level + module, ".".join(package)))
    return imports


def test_imports_flow_one_way():
    """Imports that serve only annotations count too, except among the files of ``design``."""
    layers = ["_version", "_types", "_messages", "_checks", "likelihood", "boosting", "selection", "formulas", "tables"]
    layers += ["design", "fitting", "prediction", "storage", "reporting", "results", "model"]
    layers += ["simulation", "datasets", "__init__"]
    graph, seen = {}, set()
    for path in (ROOT / "jmboost").rglob("*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        statements = ast.parse(path.read_text(encoding="utf-8")).body
        imports = imports_of(statements, package)
        layer = [*package, name][1]
        module = ".".join([*package, name]).removesuffix(".__init__")
        graph[module] = imports
        seen.add(layer)
        assert layer in layers, f"{path} is in no layer"
        banned = {f"jmboost.{later}" for later in layers[layers.index(layer) + 1 :]}
        banned |= set() if layer == "formulas" else {"formulaic"}
        banned |= {"pandas", "matplotlib"} if layer in ("likelihood", "boosting", "selection") else set()
        banned |= {"jmboost"} & imports  # the package's top level imports every layer
        assert not [other for other in imports if other.startswith(tuple(banned))], path
    assert seen == set(layers)
    assert list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
