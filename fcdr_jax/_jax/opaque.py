"""A call that JAX does not look into, but differentiates and batches by the rules it is given.

It exists for loops whose length depends on the data, which JAX cannot reverse. `custom_vjp` would
mend that but give up forward mode. Here each derivative is again such a call, so they nest in any
order. The function is traced only when it is lowered: a call that a transformation replaces, or
whose result is not used, costs no time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .shapes import PyTree, Shaped
from .tracing import with_plain_promotion

Arrays = Sequence[Array]
T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """A function of flat arrays, which closes over no traced value.

    Attributes:
        forward: the function. JAX's forward mode must be able to differentiate it.
        pullback: maps its arguments, the cotangents of its results and some positions to the
            cotangents of the arguments there. Forward mode must work on this too.
        types: the shapes and types of its results.
    """

    forward: Callable[[Arrays], Arrays]
    pullback: Callable[[Arrays, Arrays, Sequence[int]], Arrays]
    types: Sequence[Shaped]


_primitive = core.Primitive("opaque_call")
_primitive.multiple_results = True


def call(rules: Rules, arguments: Arrays) -> list[Array]:
    return _primitive.bind(*arguments, rules=rules)


def without_derivatives(function: Callable[[PyTree], T], argument: PyTree, like: T) -> T:
    """Call a function of a pytree, whose result has the shapes and types of `like`."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(argument))
    types, result = jax.tree.flatten(like)

    def forward(leaves: Arrays) -> Arrays:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    def pullback(*_: object) -> Arrays:
        raise AssertionError("its arguments carry no derivatives")

    return jax.tree.unflatten(result, call(Rules(forward, pullback, types), leaves))


def replaced(arrays: Arrays, positions: Sequence[int], values: Arrays) -> list[Array]:
    new = dict(zip(positions, values, strict=True))
    return [new.get(index, array) for index, array in enumerate(arrays)]


def _along(
    function: Callable[[Arrays], Arrays], at: Arrays, moving: Sequence[int], tangents: Arrays
) -> Arrays:
    """Return the derivative along tangents of the arguments at the `moving` positions."""
    start = [at[index] for index in moving]
    return jax.jvp(
        lambda values: function(replaced(at, moving, values)), (start,), (list(tangents),)
    )[1]


def _curvature(
    rules: Rules,
    at: Arrays,
    cotangents: Arrays,
    moving: Sequence[int],
    tangents: Arrays,
    wanted: Sequence[int],
) -> list[Array]:
    """Apply the Hessian of cotangents · forward, which is its own transpose, to the tangents."""
    if not wanted:
        return []
    return list(_along(lambda at: rules.pullback(at, cotangents, wanted), at, moving, tangents))


def _jvp(primals: Arrays, tangents: Arrays, *, rules: Rules) -> tuple[Arrays, Arrays]:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    size = len(primals)

    def forward(both: Arrays) -> Arrays:
        return _along(rules.forward, both[:size], moving, both[size:])

    def pullback(both: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        at, direction = both[:size], both[size:]
        linear = [moving[index - size] for index in wanted if index >= size]
        bent = _curvature(rules, at, cotangents, moving, direction, [i for i in wanted if i < size])
        return [*bent, *(rules.pullback(at, cotangents, linear) if linear else ())]

    both = [*primals, *(tangents[index] for index in moving)]
    return _primitive.bind(*primals, rules=rules), call(Rules(forward, pullback, rules.types), both)


def _transpose(cotangents: Arrays, *arguments: Array, rules: Rules) -> list[Array | None]:
    linear = [index for index, a in enumerate(arguments) if ad.is_undefined_primal(a)]
    zeros = [ad.zeros_like_aval(arguments[index].aval) for index in linear]
    size = len(arguments)

    def forward(both: Arrays) -> Arrays:
        return rules.pullback(both[:size], both[size:], linear)

    def pullback(both: Arrays, direction: Arrays, wanted: Sequence[int]) -> Arrays:
        at, outer = both[:size], [index - size for index in wanted if index >= size]
        bent = _curvature(
            rules, at, both[size:], linear, direction, [i for i in wanted if i < size]
        )
        pushed = _along(rules.forward, at, linear, direction) if outer else ()
        return [*bent, *(pushed[index] for index in outer)]

    both = [*replaced(arguments, linear, zeros), *map(ad.instantiate_zeros, cotangents)]
    types = [arguments[index].aval for index in linear]
    pulled = dict(zip(linear, call(Rules(forward, pullback, types), both), strict=True))
    return [pulled.get(index) for index in range(size)]


def _batch(
    _: object, arguments: Arrays, axes: Sequence[int | None], *, rules: Rules
) -> tuple[Arrays, list[int | None]]:
    batched = [index for index, axis in enumerate(axes) if axis is not None]
    if not batched:
        results = _primitive.bind(*arguments, rules=rules)
        return results, [None] * len(results)

    def mapped(function: Callable[[Arrays, Arrays], Arrays], at: Arrays, extra: Arrays) -> Arrays:
        def of_member(member: tuple[Arrays, Arrays]) -> Arrays:
            return function(replaced(at, batched, member[0]), member[1])

        return jax.vmap(of_member)(([at[index] for index in batched], extra))

    def forward(at: Arrays) -> Arrays:
        return mapped(lambda at, _: rules.forward(at), at, ())

    def pullback(at: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        each = mapped(lambda at, own: rules.pullback(at, own, wanted), at, cotangents)
        return [c if index in batched else c.sum(0) for index, c in zip(wanted, each, strict=True)]

    leading = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arguments, axes, strict=True)
    ]
    size = leading[batched[0]].shape[0]
    types = [jax.ShapeDtypeStruct((size, *kind.shape), kind.dtype) for kind in rules.types]
    results = call(Rules(forward, pullback, types), leading)
    return results, [0] * len(results)


@with_plain_promotion
def _run(*arguments: Array, rules: Rules) -> Arrays:
    return jax.jit(rules.forward)(list(arguments))


def _shapes(*_: object, rules: Rules) -> list[jax.core.ShapedArray]:
    whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    return [jax.core.ShapedArray(kind.shape, kind.dtype, sharding=whole) for kind in rules.types]


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
