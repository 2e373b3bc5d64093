"""A function of flat arrays, traced for one set of shapes, and the ways to run its jaxpr."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from .shapes import Keywords, PyTree, Shaped

V = TypeVar("V")


Jaxpr: TypeAlias = Any  # open or closed; JAX's classes for those differ between its versions


class AxisData(Protocol):
    """What a rule for `vmap` is told of the batch."""

    size: int
    explicit_mesh_axis: str | tuple[str, ...]


class Atom(Protocol):
    """A variable or a literal of a jaxpr."""

    aval: jax.core.ShapedArray


class Eqn(Protocol):
    """One operation of a jaxpr. JAX's own type does not say that the operands are arrays."""

    primitive: core.Primitive
    params: Keywords
    invars: Sequence[Atom]
    outvars: Sequence[Atom]
    effects: frozenset[Any]

    def replace(self, *, invars: Sequence[object], outvars: Sequence[object]) -> core.JaxprEqn: ...


def jaxpr_of(traced: Jaxpr) -> Jaxpr:
    """jax 0.10 wraps a jaxpr to give it constants, and later versions attach them to it."""
    return traced if isinstance(traced, core.Jaxpr) else traced.jaxpr


def steps_within(step: Eqn) -> list[Eqn]:
    """Return those of the functions, branches or loop body that an operation calls."""
    called: Iterable[Jaxpr] = core.jaxprs_in_params(step.params)
    return [inner for jaxpr in called for inner in jaxpr.eqns]


def evaluate(jaxpr: Jaxpr, *arguments: ArrayLike) -> list[Array]:
    """Run a jaxpr that has no constants."""
    # Some of JAX's own functions make NaN on the way to a number.
    with jax.debug_nans(False):
        return jax.core.eval_jaxpr(jaxpr, (), *arguments)


def interpret(
    traced: Jaxpr,
    inputs: Sequence[V],
    constant: Callable[[Array], V],
    apply: Callable[[Eqn, list[V]], Sequence[V]],
) -> list[V]:
    """Run a jaxpr on values of another kind.

    `constant` makes one from an array, and apply(operation, operands) gives those of its results.
    """
    jaxpr, consts = jaxpr_of(traced), map(constant, getattr(traced, "consts", ()))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: core.Var | core.Literal) -> V:
        if not isinstance(atom, core.Literal):
            return known[atom]
        kind = cast(Shaped, atom.aval)
        is_plain = isinstance(atom.val, int | float | complex)
        return constant(cast(Array, np.asarray(atom.val, kind.dtype)) if is_plain else atom.val)

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, apply(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The jaxpr takes the arrays that the function closed over, and then its arguments."""

    jaxpr: Jaxpr
    closed_over: Sequence[Array] = ()

    def __call__(self, arguments: Sequence[Array]) -> list[Array]:
        return evaluate(self.jaxpr, *self.closed_over, *arguments)

    @property
    def result_types(self) -> list[jax.core.ShapedArray]:
        return [result.aval for result in self.jaxpr.outvars]

    def only(self, results: Sequence[int]) -> tuple["Program", list[int]]:
        """Return the part that computes these results, and the arguments that it takes."""
        count = len(self.closed_over)
        jaxpr, used = partial_eval.dce_jaxpr(
            self.jaxpr,
            [index in results for index in range(len(self.jaxpr.outvars))],
            instantiate=[index < count for index in range(len(self.jaxpr.invars))],
        )
        return Program(jaxpr, self.closed_over), [i for i, read in enumerate(used[count:]) if read]

    def returning(self, results: Sequence[int]) -> "Program":
        """Return the function of the same arguments that has only these results."""
        kept = [self.jaxpr.outvars[index] for index in results]
        return Program(_closed(self.jaxpr, self.jaxpr.invars, kept), self.closed_over)

    def reached_from(self, arguments: Sequence[int]) -> list[int]:
        """Return the results that may depend on these arguments."""
        each = enumerate(self.arguments_read())
        return [index for index, read in each if not read.isdisjoint(arguments)]

    def arguments_read(self) -> list[frozenset[int]]:
        """Return for each result the arguments that it may depend on, taking operations whole."""
        none: frozenset[int] = frozenset()
        count = len(self.jaxpr.invars) - len(self.closed_over)
        inputs = [none] * len(self.closed_over) + [frozenset({index}) for index in range(count)]

        def apply(step: Eqn, operands: list[frozenset[int]]) -> list[frozenset[int]]:
            return [none.union(*operands)] * len(step.outvars)

        return interpret(self.jaxpr, inputs, lambda _: none, apply)

    @functools.cached_property
    def pruned(self) -> "Program":
        """The same function, without the operations that no result needs."""
        everything = [True] * len(self.jaxpr.outvars)
        jaxpr, _ = partial_eval.dce_jaxpr(self.jaxpr, everything, instantiate=True)
        return Program(jaxpr, self.closed_over)


def trace(
    function: Callable[[list[Array]], Sequence[Array]], arguments: Sequence[Shaped]
) -> Program:
    traced = jax.make_jaxpr(lambda *flat: function(list(flat)))(*arguments)
    jaxpr = jaxpr_of(traced)
    return Program(_closed(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars), traced.consts)


def trace_tree(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Program, PyTreeDef]:
    """Trace a function of pytrees on their leaves. Return the structure of its result too."""
    leaves, structure = jax.tree.flatten(arguments)
    found = []

    def flat(leaves: list[Array]) -> list[Array]:
        results, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        found.append(result)
        return results

    return trace(flat, leaves), found[0]


def _closed(jaxpr: Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[core.Var]) -> Jaxpr:
    info = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, outputs, jaxpr.eqns, jaxpr.effects, info)
