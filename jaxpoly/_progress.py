"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

import rich.progress
from rich.console import Console

T = TypeVar("T")


def _progress(show: bool) -> rich.progress.Progress:
    """A passing bar on standard error, if someone is there to see it."""
    console = Console(stderr=True)
    watched = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    return rich.progress.Progress(
        console=console, transient=True, disable=not (show and watched)
    )


def track(items: Iterable[T], description: str, show: bool = True) -> Iterator[T]:
    """`items`, with a bar."""
    with _progress(show) as progress:
        yield from progress.track(items, description=description)


@contextlib.contextmanager
def bar(description: str) -> Iterator[Callable[[float, float | None], None]]:
    """A bar for work of changing size. It gives a function of (done, total or None)."""
    with _progress(True) as progress:
        task = progress.add_task(description, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
