"""The docs' code, the examples and the notebooks, each run as a user would run it."""

import os
import re
import runpy
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SELF_CONTAINED = {"README.md", "tutorial.md", "recipes"}  # run in an empty folder
EXPECTED = {"treasury_bills.py": "no mean reversion", "devices.py": "in 1 processes"}
PRINT_ARRAYS = """
import jax
for leaf in jax.tree.leaves([v for k, v in globals().items() if k[0] != "_"]):
    if isinstance(leaf, jax.Array):
        print(leaf)
"""  # so that `run` sees any NaN
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```output\n(.*?)```)?", re.S)
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?")
slow = pytest.mark.manual


@pytest.fixture(autouse=True)
def _compile_sooner(monkeypatch):
    flags = os.environ["XLA_FLAGS"] + " --xla_backend_optimization_level=1"
    monkeypatch.setenv("XLA_FLAGS", flags)


def name(path):
    return f"recipes/{path.name}" if path.parent.name == "recipes" else path.name


def anchors(page):
    """Those that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}


def blocks(page):
    """Each block of Python, with the output that the page shows for it, if any."""
    return BLOCK.findall(page.read_text("utf-8"))


def agree(printed, shown):
    """Whether the words are the same, and the numbers but for their last digit."""

    def close(x, y):
        place = Decimal(1).scaleb(y.as_tuple().exponent)
        return abs(x - y) <= (0 if place == 1 else place)

    words = [NUMBER.sub("#", text).split() for text in (printed, shown)]
    numbers = [map(Decimal, NUMBER.findall(text)) for text in (printed, shown)]
    return words[0] == words[1] and all(map(close, *numbers))


def run(script, folder, *arguments):
    done = subprocess.run(
        [sys.executable, script, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout)
    return done.stdout


@slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name)
def test_code_in_the_docs(page, tmp_path):
    if not {page.name, page.parent.name} & SELF_CONTAINED:
        rows = "".join(f"2024-01-{day:02},{4 + day % 5 / 10}\n" for day in range(1, 32))
        (tmp_path / "DGS10.csv").write_text("DATE,DGS10\n" + rows)
        (tmp_path / "par-yields.csv").write_text("Date,10 Yr\n" + rows)
    sources, outputs = zip(*blocks(page), strict=True)
    script = 'print(end="\\f")\n'.join([*sources, PRINT_ARRAYS])
    (tmp_path / "page.py").write_text(script, "utf-8")
    *printed, _ = run("page.py", tmp_path).split("\f")
    for text, shown in zip(printed, outputs, strict=True):
        assert not shown or agree(text, shown), f"printed:\n{text}shown:\n{shown}"


def test_shown_outputs_may_differ_in_the_last_digit_alone():
    assert agree("mean 1.24, 3.1e-05 of 8", "mean 1.23, 3.0e-05 of 8")
    for wrong in ("mean 1.25 of 8", "mean 1.23 of 9", "sum 1.23 of 8", "mean 1.23"):
        assert not agree(wrong, "mean 1.23 of 8")


@slow
def test_the_tutorials_pictures_can_be_drawn(tmp_path):
    run(ROOT / "docs" / "draw_tutorial.py", tmp_path, tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"areas.png", "paths.png"}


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
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text)
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    for test in re.findall(r"`(test_\w+)`", text):
        assert f"def {test}(" in tests
