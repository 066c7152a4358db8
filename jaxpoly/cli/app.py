"""The `jaxpoly` program. Commands import JAX only when they run."""

import gc
import sys
import warnings
from collections.abc import Sequence

import typer

from . import convergence, fit, fit_curve, price, simulate
from .output import complain

app = typer.Typer(
    help="Simulate, price and calibrate dy = a (b - y) dt + sigma y dW.",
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input ends in one line on standard error."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain("Warning", message)
            return (
                app(list(arguments) or ["--help"], "jaxpoly", standalone_mode=False)
                or 0
            )
    except typer.TyperException as error:
        complain("Error", error.format_message())
        return 2
    except (ValueError, OSError, MemoryError) as error:
        complain("Error", error)
        return 1


def run() -> int:
    """`main` in a process of its own, spared a second of collecting JAX's objects."""
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    return status
