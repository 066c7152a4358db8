"""Models and results that show their numbers when printed."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np


class Printed(eqx.Module):
    """A module that prints the values of its arrays, with long ones abridged."""

    def __repr__(self) -> str:
        fields = (field.name for field in dataclasses.fields(self) if field.repr)
        values = {name: getattr(self, name) for name in fields}
        parts = [f"{k}={_shown(v)}" for k, v in values.items() if v is not None]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= 88 and "\n" not in line:
            return line
        rows = "".join(f"\n{part}," for part in parts).replace("\n", "\n    ")
        return f"{type(self).__name__}({rows}\n)"


class _Text(str):
    __repr__ = str.__str__


def _shown(tree: Any) -> str:
    def leaf(x: Any) -> Any:
        if isinstance(x, jax.tree_util.Partial) and not (x.args or x.keywords):
            x = x.func
        if isinstance(x, Printed):
            return _Text(repr(x))
        if isinstance(x, eqx.Module | jax.core.Tracer) or callable(x):
            return _Text(eqx.tree_pformat(x))
        if not eqx.is_array(x) or x.dtype.kind not in "biufc":
            return x
        numbers: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(
            np.asarray(x),
            200,
            threshold=12,
            edgeitems=2,
            separator=", ",
            formatter=numbers,
        )
        return _Text(
            " ".join(text.split()) + (f" of shape {x.shape}" * ("..." in text))
        )

    def whole(x: Any) -> bool:
        return isinstance(x, eqx.Module) or callable(x)

    return repr(jax.tree.map(leaf, tree, is_leaf=whole))


@dataclasses.dataclass(frozen=True)
class Label:
    """Text for a static field, which is no part of the pytree's structure.

    All labels are equal, so results that differ in one can still be mapped together. A
    jitted function that hands its argument back gives it the label that it first saw.
    """

    text: str | None = dataclasses.field(default=None, compare=False)
