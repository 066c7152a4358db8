"""The docs' code, the examples and the notebooks, each run as a user would run it."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXPECTED = {"treasury_bills.py": "no mean reversion", "devices.py": "in 1 processes"}
PRINT_ARRAYS = """
import jax
for leaf in jax.tree.leaves([v for k, v in globals().items() if k[0] != "_"]):
    if isinstance(leaf, jax.Array):
        print(leaf)
"""  # so that `run` sees any NaN
slow = pytest.mark.manual


@pytest.fixture(autouse=True)
def _compile_sooner(monkeypatch):
    flags = os.environ["XLA_FLAGS"] + " --xla_backend_optimization_level=1"
    monkeypatch.setenv("XLA_FLAGS", flags)


def name(path):
    return path.name


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


def run(script, folder):
    done = subprocess.run(
        [sys.executable, script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout)
    return done.stdout


@slow
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=name)
def test_code_in_the_docs(page, tmp_path):
    rows = "".join(f"2024-01-{day:02},{4 + day % 5 / 10}\n" for day in range(1, 32))
    (tmp_path / "DGS10.csv").write_text("DATE,DGS10\n" + rows)
    (tmp_path / "par-yields.csv").write_text("Date,10 Yr\n" + rows)
    (tmp_path / "page.py").write_text(code(page) + PRINT_ARRAYS, "utf-8")
    run("page.py", tmp_path)


@slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_example(script, tmp_path):
    output = run(script, tmp_path)
    assert output
    assert EXPECTED.get(script.name, "") in output


@slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_notebook(path, monkeypatch):
    def pictures(notebook):
        outputs = [x for cell in notebook.cells for x in cell.get("outputs", [])]
        assert not [x for x in outputs if "Warning: " in str(x)]
        return sum("image/png" in x.get("data", {}) for x in outputs)

    monkeypatch.setenv("JAXPOLY_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    assert pictures(nbclient.execute(notebook)) == saved > 0


def test_api_page_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert builder["PAGE"].read_text("utf-8") == builder["render"]()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_named_tests_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    for test in re.findall(r"`(test_\w+)`", text):
        assert f"def {test}(" in tests
