"""Compiled code kept between runs."""

import json
import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import pytest

from jaxpoly.cli import cache

RUN = "import sys; from jaxpoly.cli.app import run; sys.exit(run())"
LINE = ["simulate", "--paths", "64", "--steps", "2", "--json"]
JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def root(tmp_path, monkeypatch):
    """The cache's place, in an environment that is thrown away."""
    variables = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    variables["JAXPOLY_CACHE"] = str(tmp_path / "cache")
    monkeypatch.setattr(os, "environ", variables)
    return tmp_path / "cache"


def chosen_folder():
    with cache.cache_on_disk():
        return os.environ.pop(JAX_FOLDER, None)


def start():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", RUN, *LINE], env=os.environ, **pipes)


def mean(process):
    out, err = process.communicate()
    assert (process.returncode, err) == (0, b"")
    return json.loads(out)["mean"]


@pytest.mark.slow
def test_runs_share_reuse_and_repair_it(root):
    def written():
        return {path: path.stat().st_mtime_ns for path in root.glob("*/*-cache")}

    first, second = map(mean, [start(), start()])
    assert first == second == mean(start())
    before = written()
    assert before
    assert mean(start()) == first
    assert written() == before
    for path in before:
        path.write_bytes(path.read_bytes()[:50])
    assert mean(start()) == first
    assert written().keys() == before.keys()
    assert all(path.stat().st_size > 50 for path in before)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_it_is_in_the_users_cache_folder(root):
    os.environ |= {"JAXPOLY_CACHE": "", "XDG_CACHE_HOME": str(root)}
    assert os.path.dirname(chosen_folder()) == str(root / "jaxpoly")


def test_it_can_be_turned_off(root, monkeypatch):
    monkeypatch.chdir(root.parent)
    os.environ |= {"JAXPOLY_CACHE": "off", "XDG_CACHE_HOME": str(root)}
    assert chosen_folder() is None
    assert not list(root.parent.iterdir())


def test_the_users_own_jax_cache_is_left_alone(root):
    os.environ[JAX_FOLDER] = "mine"
    assert not cache.repaired(
        "Error reading persistent compilation cache entry for 'f'"
    )
    assert chosen_folder() == "mine"
    assert not root.exists()


def test_a_folder_that_cannot_be_made_is_done_without(root):
    root.write_text("a file is in the way")
    assert chosen_folder() is None


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_a_folder_that_others_can_write_is_not_trusted(root):
    os.chmod(chosen_folder(), 0o777)
    assert chosen_folder() is None


def test_only_a_failing_entry_is_deleted(root):
    with cache.cache_on_disk():
        (folder,) = root.iterdir()
        for name in ("jit_f-1-cache", "jit_g-1-cache"):
            (folder / name).touch()
        assert not cache.repaired("Some paths overflowed")
        assert cache.repaired(
            "Error writing persistent compilation cache entry for 'jit_f': OSError"
        )
    assert [path.name for path in folder.iterdir()] == ["jit_g-1-cache"]


def test_the_oldest_entries_go_first_and_nothing_else(root, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    (stale := root / "compiled-elsewhere").mkdir(parents=True)
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes.txt"]):
        (stale / name).write_bytes(bytes(10))
        os.utime(stale / name, (100 - age, 100 - age))
    chosen_folder()
    assert {x.name for x in stale.iterdir()} == {"a-cache", "b-cache", "notes.txt"}


@pytest.fixture
def run_exported(root, monkeypatch):
    """Runs `power` as a command would, and says whether it had to be traced."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)

    def run(x, n):
        power.traced = False
        return cache.run_exported(power, jnp.asarray(x), n=n).tolist(), power.traced

    with cache.cache_on_disk():
        yield run


def power(x, n):
    power.traced = True
    if n < 0:
        warnings.warn("a negative power", stacklevel=1)
    return x**n


def test_a_program_is_traced_again_only_when_it_could_differ(run_exported, monkeypatch):
    assert run_exported(2.0, 3) == (8, True)
    assert run_exported(3.0, 3) == (27, False)
    assert run_exported(3.0, 2) == (9, True)
    assert run_exported([3.0], 2) == ([9], True)
    monkeypatch.setattr(cache, "version", lambda name: "99")
    assert run_exported(3.0, 2) == (9, True)


def test_a_damaged_program_is_replaced(run_exported, root):
    run_exported(2.0, 3)
    (path,) = root.glob("*/traced-*")
    path.write_bytes(path.read_bytes()[:-1])
    assert [run_exported(2.0, 3), run_exported(2.0, 3)] == [(8, True), (8, False)]


def test_a_program_that_cannot_be_saved_still_runs(run_exported, root):
    (folder,) = root.iterdir()
    folder.rmdir()
    assert [run_exported(2.0, 3), run_exported(2.0, 3)] == [(8, True), (8, True)]


def test_a_program_that_warns_warns_every_time(run_exported):
    for _ in range(2):
        with pytest.warns(UserWarning, match="negative"):
            assert run_exported(2.0, -1) == (0.5, True)
