"""A call that JAX does not look into, but differentiates and batches by the rules it is given.

It exists for loops whose length depends on the data. JAX cannot reverse those, and under `vmap`
it runs every member for as long as the slowest. `custom_vjp` would mend the first fault but give
up forward mode. Here each derivative is again such a call, so they nest in any order.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .tracing import with_plain_promotion

Arrays = Sequence[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Rules:
    """A function of flat arrays, which closes over no traced value.

    Attributes:
        forward: the function. JAX's forward mode must be able to differentiate it.
        pullback: maps its arguments, the cotangents of its results and some positions to the
            cotangents of the arguments there. Forward mode must work on this too.
        controls: how many of the first arguments decide how long it runs.
    """

    forward: Callable[[Arrays], Arrays]
    pullback: Callable[[Arrays, Arrays, Sequence[int]], Arrays]
    controls: int


_primitive = core.Primitive("opaque_call")
_primitive.multiple_results = True


def call(rules: Rules, arguments: Arrays) -> list[Array]:
    # The jit lets the shapes and the lowering share one trace.
    return _primitive.bind(
        *arguments, rules=dataclasses.replace(rules, forward=jax.jit(rules.forward))
    )


def member_by_member(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without derivatives. Under `vmap`, a CPU takes one member at a time."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    results = []

    def forward(leaves: Arrays) -> Arrays:
        flat, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return flat

    def pullback(*_: Any) -> Arrays:
        raise AssertionError("its arguments carry no derivatives")

    flat = call(Rules(forward, pullback, len(leaves)), leaves)
    return jax.tree.unflatten(results[0], flat)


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


def _jvp(primals: Arrays, tangents: Sequence[Any], *, rules: Rules) -> tuple[Arrays, Arrays]:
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
    return _primitive.bind(*primals, rules=rules), call(
        Rules(forward, pullback, rules.controls), both
    )


def _transpose(cotangents: Sequence[Any], *arguments: Any, rules: Rules) -> list[Array | None]:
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
    pulled = dict(zip(linear, call(Rules(forward, pullback, rules.controls), both), strict=True))
    return [pulled.get(index) for index in range(size)]


def _batch(_: Any, arguments: Arrays, axes: Sequence[int | None], *, rules: Rules) -> Any:
    batched = [index for index, axis in enumerate(axes) if axis is not None]
    if not batched:
        results = _primitive.bind(*arguments, rules=rules)
        return results, [None] * len(results)
    in_turn = batched[0] < rules.controls and jax.default_backend() == "cpu"

    def mapped(function: Callable[[Arrays, Arrays], Arrays], at: Arrays, extra: Arrays) -> Arrays:
        def of_member(member: tuple[Arrays, Arrays]) -> Arrays:
            return function(replaced(at, batched, member[0]), member[1])

        members = ([at[index] for index in batched], extra)
        return lax.map(of_member, members) if in_turn else jax.vmap(of_member)(members)

    def forward(at: Arrays) -> Arrays:
        return mapped(lambda at, _: rules.forward(at), at, ())

    def pullback(at: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        each = mapped(lambda at, own: rules.pullback(at, own, wanted), at, cotangents)
        return [c if index in batched else c.sum(0) for index, c in zip(wanted, each, strict=True)]

    leading = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arguments, axes, strict=True)
    ]
    results = call(Rules(forward, pullback, rules.controls), leading)
    return results, [0] * len(results)


@with_plain_promotion
def _run(*arguments: Array, rules: Rules) -> Arrays:
    # JAX asks for the shapes with no mesh set and lowers with an empty one, and would trace twice.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return rules.forward(list(arguments))


def _shapes(*arguments: Any, rules: Rules) -> list[Any]:
    return list(jax.make_jaxpr(lambda *flat: _run(*flat, rules=rules))(*arguments).out_avals)


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
