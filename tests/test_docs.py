"""The README, the manual, the examples and the notebook run as they are, in fresh processes."""

import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import jloewner as jl
from bench.__main__ import with_section

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    ("plot", "_io"),
    ("_calculus",),
    ("_fit",),
    ("_solvers",),
    ("_systems",),
    ("_models", "_data"),
    ("_kernels",),
]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


def assert_runs(arguments, folder):
    command = [sys.executable, "-W", "error::UserWarning", *arguments]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_page(page, tmp_path):
    assert_runs(["-c", code_of(page)], tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    assert_runs([script], tmp_path)


def test_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=200).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {
        kind for output in outputs for kind in output.get("data", {})
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_links_lead_to_a_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
            text = (page.parent / target if target else page).read_text().lower()
            headings = (re.sub(r"[^\w -]", "", line) for line in re.findall(r"(?m)^#+ (.*)", text))
            assert anchor in {line.replace(" ", "-") for line in headings}, f"{page.name}: {anchor}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jl.__all__ if not re.search(rf"`{name}\b", text)] == []


def imports():
    """The package's modules, as paths, that each one imports, wherever in the file it does so."""
    graph = {}
    for path in ROOT.glob("jloewner/*/**/*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                names = [base / alias.name for alias in node.names] if base.is_dir() else [base]
                graph[path] |= {name.with_suffix(".py") for name in names}
    return graph


def layer(path):
    return path.relative_to(ROOT).parts[1]


def test_imports_point_down():
    depth = {name: at for at, names in enumerate(LAYERS) for name in names}
    for path, others in imports().items():
        assert all(depth[layer(other)] >= depth[layer(path)] for other in others), path


def test_imports_make_no_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_only_the_plan_knows_the_routes():
    routes = set(ROOT.glob("jloewner/_fit/routes/[a-z]*.py"))
    users = {path.name: others & routes for path, others in imports().items() if others & routes}
    assert users == {"plan.py": routes}


def test_no_route_knows_the_search():
    for path, others in imports().items():
        if path.parent.name in ("routes", "parts", "sampling"):
            assert not {"search.py", "plan.py"} & {other.name for other in others}, path


def test_a_fit_assigns_to_no_other_objects_attributes():
    for path in ROOT.glob("jloewner/_fit/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                # `Status.__new__` calls the member that it makes `status`.
                assert ast.unparse(node.value) in ("self", "status"), f"{path}:{node.lineno}"


def test_a_type_name_has_one_meaning():
    names = collections.Counter()
    for path in ROOT.glob("jloewner/**/*.py"):
        names.update(re.findall(r"(?m)^(?:class )?_?([A-Z][a-z]\w*)(?:\(|:| =)", path.read_text()))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_the_bench_fills_its_own_section_alone():
    page = "a\n<!-- one -->\n<!-- end -->\nb\n<!-- two -->\nold\n<!-- end -->\n"
    filled = with_section(with_section(page, "one", "first"), "two", "second")
    assert filled == "a\n<!-- one -->\nfirst\n<!-- end -->\nb\n<!-- two -->\nsecond\n<!-- end -->\n"
