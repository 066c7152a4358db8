"""Whole runs in fresh processes: `jaxpoly price` with its cache, and large files."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .common import machine, seconds, table

RUN = "import sys; from jaxpoly.cli.app import run; sys.exit(run())"
READ = """
import sys, jaxpoly as jp
print(len(jp.read_series(sys.argv[1], "R").values))
if sys.platform == "linux":
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024)
"""


def price(folder):
    variables = os.environ | {"JAXPOLY_CACHE": str(folder)}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)
    rows = []
    for title, flags in [
        ("First", []),
        ("Second", []),
        ("With other numbers", ["--a", "0.2", "--strike", "0.05", "--seed", "1"]),
    ]:
        command = [sys.executable, "-c", RUN, "price", *flags]
        run = partial(subprocess.check_output, command, env=variables)
        rows.append((title, seconds(run)))
    table("jaxpoly price", ("Run", "Seconds"), rows)


def files():
    random, count = np.random.default_rng(0), 1_200_000
    times = (np.datetime64("2020-01-01T00:00:00") + 60 * np.arange(count)).astype(str)
    rows = list(zip(times, 4 + random.random(count), strict=True))
    yield "Times and values", "Date,R", (f"{t},{y:.5f}" for t, y in rows)
    yield "The same, split by spaces", "Date R", (f"{t} {y:.5f}" for t, y in rows)
    yield "Values alone", "R", map("{:.2f}".format, 4 + random.random(6_000_000))
    days = np.datetime64("1900-01-01") + np.arange(43_000)
    wide = (f"{d}," + ",".join(map("{:.4f}".format, random.random(100))) for d in days)
    yield "100 columns", "Date,R," + ",".join(f"C{j}" for j in range(99)), wide


def read(path):
    rows, printed = [], []
    command = [sys.executable, "-c", READ, path]
    for title, header, lines in files():
        text = "\n".join([header, *lines])[:30_000_000]
        path.write_text(text[: text.rfind("\n")])
        time = seconds(lambda: printed.append(subprocess.check_output(command)))
        count, peak, *_ = (*map(float, printed.pop().split()), np.nan)
        rows.append((title, count, time, peak / 1e6))
    table("read_series on 30 MB", ("File", "Values", "Seconds", "Peak MB"), rows)


if __name__ == "__main__":
    machine()
    with tempfile.TemporaryDirectory() as folder:
        price(Path(folder))
        read(Path(folder, "rates.csv"))
