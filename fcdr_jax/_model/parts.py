"""The equations of a model, with alike ones stacked, so that they are traced and compiled once."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pytree import pytree, static
from .._jax.shapes import PyTree
from .._jax.staging import Staged, fingerprint
from .._jax.tracing import is_traced
from .._jax.vectorising import MANY
from .equation import Density, Equation

_SMOOTH = {
    *("add", "sub", "mul", "div", "neg", "square", "integer_pow", "pow", "sqrt", "exp", "log"),
    *("sin", "cos", "tanh", "erf", "erfc", "convert_element_type", "broadcast_in_dim", "reshape"),
}


def is_stacked(function: Staged) -> bool:
    """Whether alike parts may have numbers of their own in it.

    A function with a switch, or of several variables, must be searched part by part.
    """
    is_smooth = all(
        step.primitive.name in _SMOOTH and jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating)
        for step in function.steps()
    )
    return is_smooth and sum(function.program.reads) < 2


def _is_shared(node: object) -> bool:
    return isinstance(node, Density) or (isinstance(node, Staged) and not is_stacked(node))


def _likeness(equation: Equation) -> Hashable:
    """Alike parts differ in their numbers alone, and have nothing that needs terms of its own."""
    has_terms = equation.flux or any(end.nonlinear for _, end in equation.ends())
    if has_terms or equation.spikes or equation.memory_functions():
        return object()

    def describe(node: PyTree) -> Hashable:
        if not _is_shared(node):
            return np.shape(node)
        return tuple(id(n) if is_traced(n) else fingerprint(n) for n in jax.tree.leaves(node))

    nodes = jax.tree.leaves(equation, is_leaf=_is_shared)
    return jax.tree.structure(equation), *map(describe, nodes)


def _stack(*nodes: PyTree) -> PyTree:
    if _is_shared(nodes[0]):
        return nodes[0]
    return jnp.stack(nodes) if is_traced(nodes) else np.stack(nodes)


def _member(tree: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda n: n if _is_shared(n) else n[index], tree, is_leaf=_is_shared)


@pytree
@dataclasses.dataclass(frozen=True)
class Parts:
    """A sequence of equations.

    Attributes:
        kinds: one equation for all that are alike. If there are several, its arrays have a first
            axis for them, except in the functions that are not stacked, which they share.
        members: the numbers of the parts of each kind.
    """

    kinds: tuple[Equation, ...]
    members: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, equations: Sequence[Equation]) -> "Parts":
        """They have no lanes."""
        alike: dict[Hashable, list[int]] = {}
        for index, equation in enumerate(equations):
            key = _likeness(equation) if len(equations) >= MANY else index
            alike.setdefault(key, []).append(index)
        members = [tuple(own) for own in alike.values() if len(own) >= MANY]
        members += [(index,) for own in alike.values() if len(own) < MANY for index in own]

        def kind(own: tuple[int, ...]) -> Equation:
            each = [equations[index] for index in own]
            return jax.tree.map(_stack, *each, is_leaf=_is_shared) if own[1:] else each[0]

        return cls(tuple(map(kind, sorted(members))), tuple(sorted(members)))

    def __len__(self) -> int:
        return sum(map(len, self.members))

    def __iter__(self) -> Iterator[Equation]:
        """This traces something for each part, so prefer `map`, or `kinds` for what is static."""
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Equation:
        return self.pick(self.kinds, index)

    def kind_of(self, index: int) -> int:
        return next(kind for kind, own in enumerate(self.members) if index in own)

    def pick(self, by_kind: Sequence[PyTree], index: int) -> PyTree:
        """Return one part's share of what `by_kind` gives."""
        kind = self.kind_of(index)
        own = self.members[kind]
        return _member(by_kind[kind], own.index(index)) if own[1:] else by_kind[kind]

    def by_kind(
        self, function: Callable[..., PyTree], *arguments: Sequence[PyTree]
    ) -> list[PyTree]:
        """Call a function of an equation and of its share of what other such calls gave."""

        def on_all(kind: Equation, *others: PyTree) -> PyTree:
            nodes, structure = jax.tree.flatten(kind, is_leaf=_is_shared)

            def on_one(constants: dict[int, Array], *others: PyTree) -> PyTree:
                own = [constants.get(place, node) for place, node in enumerate(nodes)]
                return function(jax.tree.unflatten(structure, own), *others)

            constants = {place: n for place, n in enumerate(nodes) if not _is_shared(n)}
            return jax.vmap(on_one)(constants, *others)

        each = zip(self.members, self.kinds, *arguments, strict=True)
        return [(on_all if own[1:] else function)(*given) for own, *given in each]

    def joined(self, by_kind: Sequence[PyTree], axis: int = 0) -> PyTree:
        """Stack the parts' arrays along an axis, in their order. They must broadcast together."""
        order = np.argsort(np.concatenate(self.members))

        def join(*arrays: Array) -> Array:
            stacks = [
                a if own[1:] else jnp.asarray(a)[None]
                for own, a in zip(self.members, arrays, strict=True)
            ]
            shape = jnp.broadcast_shapes(*(stack.shape[1:] for stack in stacks))
            spread = jax.vmap(lambda array: jnp.broadcast_to(array, shape))
            whole = jnp.concatenate(list(map(spread, stacks)))
            return jnp.moveaxis(whole if (np.diff(order) == 1).all() else whole[order], 0, axis)

        return jax.tree.map(join, *by_kind)

    def map(
        self, function: Callable[..., PyTree], *arguments: Sequence[PyTree], axis: int = 0
    ) -> PyTree:
        return self.joined(self.by_kind(function, *arguments), axis)
