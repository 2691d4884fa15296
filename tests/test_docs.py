import ast
import inspect
import json
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest
import reference

import jbhc
from jbhc._pipeline.catalogue import METHODS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs/recipes.md"
LAYERS = (
    "_util _core _radon models physics objective solvers _segmentation prepare metrics io _methods _pipeline "
    "methods report _export _parts _results bench cli __main__"
)


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


LONGEST = (
    "bench.md",
    "calibration.md",
    "terms.md",
    "splitting.md",
    "python.md",
    "own-methods.md",
    "first-term.md",
    "volumes.md",
    "models.md",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONGEST))
        for page in PAGES
        if examples(page) and page != RECIPES
    ],
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": __name__})
    printed = capsys.readouterr().out
    assert "converged" in printed or page.name in ("models.md", "bench.md")  # which solve nothing
    assert "WRONG" not in printed and "nan" not in printed


def test_the_recipes_are_those_of_their_notebook():
    """They take minutes, so they are run with the notebooks."""
    cells = json.loads((ROOT / "notebooks/5_recipes.ipynb").read_text(encoding="utf-8"))["cells"]
    sources = ["".join(cell["source"]).strip() for cell in cells]
    assert [example for example in examples(RECIPES) if example.strip() not in sources] == []


def test_the_readmes_term_takes_at_most_15_lines():
    assert len(examples(PAGES[0])[0].splitlines()) <= 15


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", prose):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower().replace("-", " ")


def test_the_reference_has_every_public_name_and_no_other():
    pages = reference.api_pages()
    del pages["api/built-in-methods.md"]
    entries = re.findall(r"^(?:::: |## `)([\w.]+)", "\n".join(pages.values()), re.MULTILINE)
    packages = [f"jbhc.{name}" for name in jbhc.__all__ if inspect.ismodule(getattr(jbhc, name))]
    public = {f"{package}.{name}" for package in ("jbhc", *packages) for name in import_module(package).__all__}
    assert sorted(entries) == sorted(public - set(packages))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_reference_explains_each_methods_options(method):
    function = method.function
    assert f"::: {function.__module__}.{function.__name__}\n" in reference.api_pages()["api/built-in-methods.md"]
    assert [option.name for option in method.own_options if f"    {option.name}: " not in function.__doc__] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jbhc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_only_the_packages_that_jbhc_names_export_anything():
    exporting = [path for path in (ROOT / "jbhc").rglob("*.py") if "\n__all__ =" in path.read_text(encoding="utf-8")]
    names = {path.parent.name if path.stem == "__init__" else path.stem for path in exporting}
    assert names == {"jbhc", *(name for name in jbhc.__all__ if inspect.ismodule(getattr(jbhc, name)))}


def test_imports_run_one_way():
    order, backwards = LAYERS.split(), []
    for path in set((ROOT / "jbhc").rglob("*.py")) - {ROOT / "jbhc/__init__.py"}:
        own = path.relative_to(ROOT / "jbhc").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jbhc"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                backwards += [(path.name, name) for name in used if order.index(name) > order.index(own)]
    assert backwards == [("__init__.py", "_export")]  # `io.correct_frames`, which is imported when it is asked for


def test_no_modules_import_each_other():
    """Imports within functions count too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "jbhc").rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items() if name != "jbhc.__init__"}
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                imports[name].add(next(filter(paths.get, [f"{node.module}.{alias.name}", node.module]), "outside"))
    assert len(list(TopologicalSorter(imports).static_order())) == len(paths) + 1
