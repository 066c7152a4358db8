"""All that reads or rewrites a jaxpr, or persuades XLA. None of it changes an answer.

A pass rewrites only what `primitives` lists, and leaves the rest to JAX. The rest of
the package imports from this file alone. docs/compiler.md explains the passes.
"""

from .._math.barrier import barrier_if_differentiated, fusion_barrier
from . import jaxprs, primitives
from .corrections import corrected
from .draws import warn_of_shared_draws
from .forward_mode import compiled
from .guards import at_probes, without_checks
from .jaxprs import debugging, equations, has_custom_vjp, reads, trace
from .orders import from_order, unless_differentiated, warn_if_differentiated
from .primitives import is_smooth
from .regularity import Roughness, roughness, with_flat_roots
from .reuse import Reused
from .routines import scalarise
from .scalariser import LARGEST_STATE
from .staging import by_structure, is_library_code, stage, widest
from .stand_ins import exact_before_jumps, rounds_before_jump, with_stand_ins
from .switches import LONGEST_UNROLLED, Switches
from .vectorised import VectorisedStep
from .windows import TIE, Bandwidth, Window
from .xla import (
    QUICK_TO_COMPILE,
    after,
    exact_products,
    inside_jit,
    keep_threads,
    only_if,
    platform,
    tuned_jit,
    until_settled,
)

__all__ = [
    "LARGEST_STATE",
    "LONGEST_UNROLLED",
    "QUICK_TO_COMPILE",
    "TIE",
    "Bandwidth",
    "Reused",
    "Roughness",
    "Switches",
    "VectorisedStep",
    "Window",
    "after",
    "at_probes",
    "barrier_if_differentiated",
    "by_structure",
    "compiled",
    "corrected",
    "debugging",
    "equations",
    "exact_before_jumps",
    "exact_products",
    "from_order",
    "fusion_barrier",
    "has_custom_vjp",
    "inside_jit",
    "is_library_code",
    "is_smooth",
    "jaxprs",
    "keep_threads",
    "only_if",
    "platform",
    "primitives",
    "reads",
    "roughness",
    "rounds_before_jump",
    "scalarise",
    "stage",
    "trace",
    "tuned_jit",
    "unless_differentiated",
    "until_settled",
    "warn_if_differentiated",
    "warn_of_shared_draws",
    "widest",
    "with_flat_roots",
    "with_stand_ins",
    "without_checks",
]
