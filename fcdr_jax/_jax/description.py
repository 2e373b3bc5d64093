"""Static values as JSON that is the same in every process, and differs when they differ."""

import dataclasses
import enum
import sys
import types
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from .shapes import PyTree

_PACKAGE = __name__.partition(".")[0]
_CONTAINERS: dict[str, type] = {
    f"builtins:{kind.__name__}": kind for kind in (tuple, list, dict, type(None))
}


class Indescribable(Exception):
    """Raised for whatever is not known to be told apart by its description."""


def _name(item: Any) -> str:
    return f"{item.__module__}:{item.__qualname__}"


def _named(name: str) -> object:
    """Look up a container, or a class or function at the top of one of this package's modules."""
    module, _, attribute = name.partition(":")
    if module.partition(".")[0] == _PACKAGE:
        return getattr(sys.modules.get(module), attribute, None)
    return _CONTAINERS.get(name)


def describe(item: object) -> object:
    """Describe a value together with its type, since 1, 1.0 and True may trace differently."""
    return [_name(type(item)), _contents(item)]


def _contents(item: object) -> object:
    if isinstance(item, enum.Enum):
        return repr(item)
    if isinstance(item, np.ndarray | np.generic) and not item.dtype.hasobject:
        return [item.shape, str(item.dtype), item.tobytes().hex()]
    if item is None or isinstance(item, int | float | complex | str | bytes | np.dtype):
        return repr(item)
    if isinstance(item, tuple | list):
        return [describe(part) for part in item]
    if isinstance(item, dict):
        return [describe(pair) for pair in item.items()]
    if isinstance(item, PyTreeDef):
        return [describe(item.node_data()), describe(item.children())]
    if isinstance(item, type | types.FunctionType):
        # A local one may close over anything.
        if "<" in item.__qualname__:
            raise Indescribable(item)
        return _name(item)
    if type(item).__module__.partition(".")[0] in ("jax", "jaxlib"):
        return _jax_contents(item)
    if dataclasses.is_dataclass(item):
        return describe([getattr(item, f.name) for f in dataclasses.fields(item) if f.compare])
    raise Indescribable(item)


def _jax_contents(item: Any) -> object:
    """Describe what JAX leaves in the settings of an operation."""
    kind = type(item).__name__
    if isinstance(item, core.Primitive):
        return item.name
    if isinstance(item, jax.Device | jax.core.ShapedArray) or kind == "UnspecifiedValue":
        return repr(item)
    if isinstance(item, jax.sharding.Mesh | jax.sharding.AbstractMesh) and item.empty:
        return None
    if isinstance(item, jax.sharding.NamedSharding) and item.mesh.empty:
        return repr(item)
    # A rule for derivatives or batches. Formulas cannot define one, so it is code of this package
    # or of JAX, and follows from the operations that it stands beside.
    if kind == "WrappedFun":
        return item.debug_info.func_src_info
    if kind == "ClosedRule":
        return None
    if hasattr(item, "in_avals") and hasattr(item, "params"):  # an operation that is an object
        return describe((item.in_avals, item.params))
    raise Indescribable(item)


def _plain(item: Any) -> object:
    """Keep the difference between a tuple and a list, which JSON would lose."""
    if type(item) in (tuple, list):
        return {_name(type(item)): [_plain(part) for part in item]}
    if type(item) in (type(None), bool, int, float, str):
        return item
    raise Indescribable(item)


def _from_plain(item: PyTree) -> object:
    if not isinstance(item, dict):
        return item
    ((kind, parts),) = item.items()
    return _CONTAINERS[kind](map(_from_plain, parts))


def structure_to_json(structure: PyTreeDef) -> list[Any] | None:
    """Write a pytree's structure so that it can be read back without pickle."""
    if structure.node_data() is None:
        return None
    kind, static = structure.node_data()
    if _named(_name(kind)) is not kind:
        raise Indescribable(kind)
    return [_name(kind), _plain(static), [structure_to_json(c) for c in structure.children()]]


def structure_from_json(written: list[Any] | None) -> PyTreeDef:
    if written is None:
        return jax.tree.structure(0)
    name, static, children = written
    builder: Any = PyTreeDef  # whose stubs lack the method
    return builder.from_node_data_and_children(
        jax.tree_util.default_registry,
        (_named(name), _from_plain(static)),
        [structure_from_json(child) for child in children],
    )
