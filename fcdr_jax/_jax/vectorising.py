"""Run a function of many scalars as a few operations on vectors.

A coupling of 200 parts has some hundred operations, and XLA compiles each wherever it is used.
Those that are alike and equally deep cannot depend on each other, so `vmap` makes them one.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from .lanes import lane_count, spread
from .program import Atom, Eqn, Jaxpr, trace_tree
from .pytree import pytree, static
from .shapes import PyTree
from .staging import as_function, operation_key

MANY = 4  # alike things, from which it pays to stack them


@pytree
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree whose real scalars are the entries of one vector. They are None among `others`."""

    scalars: Array
    others: tuple[Array | None, ...]
    structure: PyTreeDef = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        """The tree has lanes."""
        leaves, structure = jax.tree.flatten(tree)
        others = [None if a.ndim == 1 and a.dtype == jnp.result_type(float) else a for a in leaves]
        scalars = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        stacked = jnp.stack(spread(scalars, lane_count(scalars))) if scalars else jnp.zeros((0, 1))
        return cls(stacked, tuple(others), structure)

    @classmethod
    def listing(cls, vector: Array) -> "Bundle":
        """Stand for the list of a vector's entries."""
        return cls(vector, (None,) * len(vector), jax.tree.structure([0] * len(vector)))


class _Value(NamedTuple):
    """A row of a stack, or without `row` the array itself."""

    array: Array
    row: int | None = None

    def alone(self) -> Array:
        return self.array if self.row is None else self.array[self.row]


def _stacked(values: Sequence[_Value]) -> Array:
    stacks, starts, size = [], {}, 0
    for array, row in values:
        if id(array) not in starts:
            stacks.append(jnp.asarray(array)[None] if row is None else array)
            starts[id(array)], size = size, size + len(stacks[-1])
    rows = np.array([starts[id(array)] + (row or 0) for array, row in values])
    whole = jnp.concatenate(stacks)
    return whole[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else whole[rows]


def _together(step: Eqn, operands: Sequence[Sequence[_Value]]) -> list[list[_Value]]:
    """Apply one operation to each list of operands."""
    if len(operands) < MANY:
        return [_once(step, own) for own in operands]
    columns = list(zip(*operands, strict=True))
    axes = [None if len({(id(v.array), v.row) for v in own}) == 1 else 0 for own in columns]
    pairs = zip(columns, axes, strict=True)
    arrays = [own[0].alone() if axis is None else _stacked(own) for own, axis in pairs]
    results = jax.vmap(as_function(step), axes, axis_size=len(operands))(*arrays)
    return [[_Value(result, row) for result in results] for row in range(len(operands))]


def _once(step: Eqn, operands: Sequence[_Value]) -> list[_Value]:
    name, is_even = step.primitive.name, len({atom.aval.shape for atom in step.invars}) == 1
    along = step.params.get("axis" if name == "stack" else "dimension")
    if name in ("stack", "concatenate") and along == 0 and is_even:
        return [_Value(_stacked(operands).reshape(step.outvars[0].aval.shape))]
    return list(map(_Value, as_function(step)(*(value.alone() for value in operands))))


def _alike_steps(jaxpr: Jaxpr) -> list[list[Eqn]]:
    depths: dict[int, int] = {}
    found: dict[tuple[int, Hashable], list[Eqn]] = collections.defaultdict(list)
    for step in jaxpr.eqns:
        depth = 1 + max((depths.get(id(atom), 0) for atom in step.invars), default=0)
        depths.update(dict.fromkeys(map(id, step.outvars), depth))
        found[depth, operation_key(step)].append(step)
    return [found[key] for key in sorted(found, key=lambda key: key[0])]


def vectorised(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Call a function on arguments without lanes. It gets the pytree of each `Bundle`."""
    values: list[_Value] = []

    def opened(argument: PyTree) -> PyTree:
        if not isinstance(argument, Bundle):
            values.extend(map(_Value, jax.tree.leaves(argument)))
            return argument
        rows, scalar = (
            iter(range(len(argument.scalars))),
            jax.ShapeDtypeStruct((), argument.scalars.dtype),
        )
        for other in argument.others:
            values.append(_Value(argument.scalars, next(rows)) if other is None else _Value(other))
        return argument.structure.unflatten([scalar if a is None else a for a in argument.others])

    program = trace_tree(function, *map(opened, arguments))[0].pruned
    jaxpr = program.jaxpr
    literals: dict[Hashable, _Value] = {}
    known = dict(zip(jaxpr.invars, [*map(_Value, program.closed_over), *values], strict=True))

    def read(atom: Atom) -> _Value:
        if not isinstance(atom, core.Literal):
            return known[atom]
        array = np.asarray(atom.val, getattr(atom.aval, "dtype", None))
        return literals.setdefault(
            (array.dtype, array.shape, array.tobytes()), _Value(cast(Array, array))
        )

    for steps in _alike_steps(jaxpr):
        results = _together(steps[0], [list(map(read, step.invars)) for step in steps])
        for step, own in zip(steps, results, strict=True):
            known.update(zip(step.outvars, own, strict=True))
    return read(jaxpr.outvars[0]).alone()
