"""The `jaxpoly` program. Commands import JAX only when they run."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from . import cache, convergence, fit, fit_curve, price, simulate
from .output import complain

app = typer.Typer(
    help="Simulate, price and calibrate short-rate models.",
    epilog="Compiled code is kept in your cache folder. Set JAXPOLY_CACHE to another "
    "folder, or to off.",
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    simulate.simulate,
    convergence.convergence,
    price.price,
    fit.fit,
    fit_curve.fit_curve,
):
    app.command()(command)


def _program() -> Any:
    """The commands, with no <bool> beside their flags, which take no value."""
    group: Any = typer.main.get_command(app)
    for each in (group, *group.commands.values()):
        for option in each.get_params(typer.Context(each)):
            if getattr(option, "is_flag", False):
                option.metavar = ""
    return group


def _show_warning(message: Warning | str, *_: Any) -> None:
    if not cache.repaired(message):
        complain("Warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input ends in one line on standard error."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _program()(arguments, "jaxpoly", standalone_mode=False) or 0
    except typer.TyperException as error:
        complain("Error", error.format_message())
        return 2
    except (ValueError, OSError, MemoryError) as error:
        complain("Error", error)
        return 1


def run() -> int:
    """`main` in a process of its own, which keeps its compiled code for the next."""
    gc.set_threshold(1_000_000)  # collecting JAX's objects would take a second
    # A column's name may have letters that the terminal's encoding lacks.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore
    with cache.cache_on_disk():
        status = main()
    gc.freeze()
    return status
