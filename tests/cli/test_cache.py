"""Compiled code kept between runs."""

import json
import os
import subprocess
import sys

import pytest

from jaxpoly._kernel import cache

RUN = "import sys; from jaxpoly.cli.app import run; sys.exit(run())"
LINE = ["simulate", "--paths", "64", "--steps", "2", "--json"]
JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def root(tmp_path, monkeypatch):
    """The cache's place, in an environment that is thrown away."""
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    kept["JAXPOLY_CACHE"] = str(tmp_path / "cache")
    monkeypatch.setattr(os, "environ", kept)
    return tmp_path / "cache"


def folder_in_use():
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
    assert os.path.dirname(folder_in_use()) == str(root / "jaxpoly")


def test_it_can_be_turned_off(root, monkeypatch):
    monkeypatch.chdir(root.parent)
    os.environ |= {"JAXPOLY_CACHE": "off", "XDG_CACHE_HOME": str(root)}
    assert folder_in_use() is None
    assert not list(root.parent.iterdir())


def test_the_users_own_jax_cache_is_left_alone(root):
    os.environ[JAX_FOLDER] = "mine"
    assert not cache.repaired(
        "Error reading persistent compilation cache entry for 'f'"
    )
    assert folder_in_use() == "mine"
    assert not root.exists()


def test_a_folder_that_cannot_be_made_is_done_without(root):
    root.write_text("a file is in the way")
    assert folder_in_use() is None


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_a_folder_that_others_can_write_is_not_trusted(root):
    os.chmod(folder_in_use(), 0o777)
    assert folder_in_use() is None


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
    folder_in_use()
    assert {x.name for x in stale.iterdir()} == {"a-cache", "b-cache", "notes.txt"}
