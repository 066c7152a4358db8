"""The picture of errors against times, docs/work-precision.png."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

PICTURE = Path(__file__).parents[1] / "docs" / "work-precision.png"
OURS = {
    "simulate": ("black", "-"),
    "LogODE": ("#1565c0", "-"),
    "ParabolaODE": ("#1565c0", "--"),
    "Splitting": ("#c62828", "-"),
    "Splitting, with K": ("#c62828", "--"),
}
PEERS = {
    "SlowRK": ("#2e7d32", "o"),
    "ShARK": ("#ef6c00", "s"),
    "GeneralShARK": ("#8d6e63", "D"),
    "SPaRK": ("#7b1fa2", "^"),
    "SRA1": ("#00acc1", "v"),
    "tinydiffeq's SRA1": ("#ec407a", "x"),
}
REST = "diffrax's others, of order 1 or less"


class Panel(NamedTuple):
    title: str
    paths: int
    curves: dict  # each solver's seconds and errors


def style(name):
    if name in OURS:
        colour, line = OURS[name]
        return {"color": colour, "linestyle": line, "linewidth": 2.4, "zorder": 4}
    if name in PEERS:
        colour, marker = PEERS[name]
        return {"color": colour, "marker": marker, "ms": 4, "lw": 1.1, "zorder": 3}
    return {"color": "0.7", "linewidth": 0.8}


def draw(panels, target):
    figure, lines = Figure(figsize=(13, 9), layout="constrained"), {}
    for axes, panel in zip(figure.subplots(2, 3).flat, panels, strict=True):
        for name, (seconds, errors) in panel.curves.items():
            label = name if name in OURS | PEERS else REST
            (lines[label],) = axes.loglog(1e3 * seconds, errors, **style(name))
        axes.axhline(target, color="grey", linewidth=0.8, linestyle=":")
        label = f"ms for {panel.paths:,} paths"
        axes.set(title=panel.title, xlabel=label, ylim=(3e-7, 0.1))
        axes.grid(alpha=0.25)
    for axes in figure.axes[::3]:
        axes.set_ylabel("strong error")
    labels = [name for name in (*OURS, *PEERS, REST) if name in lines]
    handles = [*map(lines.get, labels)]
    figure.legend(handles, labels, loc="outside lower center", ncols=6)
    figure.savefig(PICTURE, dpi=100)
