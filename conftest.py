"""Tests and doctests run in float64, under strict dtype and rank promotion.

Compiling takes most of their time, so LLVM optimises only in tests that are marked
`heavy`, and JAX 0.10 uses its older, quicker code generator.
"""

import gc
import os

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxpoly

_flags = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
os.environ["JAXPOLY_CACHE"] = "off"  # no test may write to the user's cache folder
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
gc.set_threshold(100_000)  # each pass would walk all that JAX has cached

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _optimisation(request):
    heavy = request.node.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not heavy)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jaxpoly)
