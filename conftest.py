"""Tests and doctests run in float64, under strict dtype and rank promotion.

Compiling takes most of their time, so LLVM optimises only in tests that are marked
`heavy`, and JAX 0.10 uses its older, quicker code generator. With `--stock-compiler`,
XLA is left as users get it.
"""

import gc
import os

# OpenBLAS's threads spin while they wait for a core that another worker holds, which
# makes a small matrix exponential 20 times dearer. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxpoly

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
gc.set_threshold(100_000)  # each pass would walk all that JAX has cached

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--stock-compiler", action="store_true", help="set no XLA flags")


def pytest_configure(config):
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    if not config.getoption("--stock-compiler"):
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def _optimisation(request):
    stock = request.config.getoption("--stock-compiler")
    heavy = stock or request.node.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not heavy)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jaxpoly)
