"""Write api.md from the docstrings: `python docs/build_api.py`."""

import ast
import dataclasses
import inspect
import textwrap
from pathlib import Path

import jaxpoly as jp
from jaxpoly.io.models import LoadedModel
from jaxpoly.rates.shifts import Shift

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "models": "Models",
    "montecarlo": "Simulation",
    "engine": "Extending a simulation",
    "trackers": "Trackers",
    "rates": "Bonds and yields",
    "solvers": "diffrax solvers",
    "brownian": "Brownian motion",
    "likelihood": "Likelihood",
    "calibration": "Calibration",
    "io": "Files",
    "_warnings": "Warnings",
}
RESULTS = [jp.Paths, jp.Estimate, jp.YieldCurve, jp.Convergence, jp.Fit, jp.Calibration]
RESULTS += [jp.QuoteFit, jp.Series, LoadedModel, Shift]


def arguments(node):
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    node.args.args = [x for x in node.args.args if x.arg not in ("self", "cls")]
    return f"({ast.unparse(node.args)})"


def methods_of(cls):
    node = ast.parse(inspect.getsource(cls)).body[0]
    return {x.name: x for x in node.body if isinstance(x, ast.FunctionDef)}


def constructor(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("jaxpoly") and "__init__" in methods_of(base):
            return arguments(methods_of(base)["__init__"])
    if not dataclasses.is_dataclass(cls):
        fields = (f"{x}=None" if x in cls._field_defaults else x for x in cls._fields)
        return f"({', '.join(fields)})"
    parts = []
    for field in dataclasses.fields(cls):
        if field.kw_only and "*" not in parts:
            parts.append("*")
        factory = field.default_factory
        default = (
            f"diffrax.{factory.__name__}()"
            if callable(factory)
            else repr(field.default)
        )
        required = field.default is factory is dataclasses.MISSING
        parts.append(field.name if required else f"{field.name}={default}")
    return f"({', '.join(parts)})"


def entry(item):
    node = ast.parse(inspect.getsource(item)).body[0]
    text = ast.get_docstring(node)
    if isinstance(node, ast.FunctionDef):
        signature = arguments(node)
    else:
        bare = item in RESULTS or issubclass(item, Warning)
        signature = "" if bare else constructor(item)
        for name, method in methods_of(item).items():
            doc = ast.get_docstring(method)
            if doc and (name == "__call__" or name[0] != "_"):
                is_property = "property" in "".join(
                    map(ast.unparse, method.decorator_list)
                )
                call = "" if is_property else arguments(method)
                text += f"\n\n.{name}{call}\n{textwrap.indent(doc, '    ')}"
    heading = textwrap.fill(item.__name__ + signature, 88, subsequent_indent="    ")
    return f"### {item.__name__}\n\n```text\n{heading}\n\n{text}\n```\n"


def render():
    items = [getattr(jp, name) for name in sorted(jp.__all__)]
    items = [x for x in items if x not in RESULTS] + RESULTS
    parts = [
        "# API reference\n\nEverything public, from the docstrings. `LoadedModel` and "
        "`Shift` are returned, not imported.\n"
        "`python docs/build_api.py` rewrites this page.\n"
    ]
    for folder, title in SECTIONS.items():
        parts.append(f"## {title}\n")
        parts += [entry(x) for x in items if x.__module__.split(".")[1] == folder]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
