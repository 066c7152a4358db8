"""The progress bar."""

from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

import rich.progress
from rich.console import Console

T = TypeVar("T")


def track(items: Iterable[T], description: str, show: bool = True) -> Iterator[T]:
    """`items`, with a passing bar on standard error if someone is there to see it."""
    console = Console(stderr=True)
    watched = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    with rich.progress.Progress(
        console=console, transient=True, disable=not (show and watched)
    ) as progress:
        yield from progress.track(items, description=description)
