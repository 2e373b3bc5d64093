"""Batch a call by giving it more lanes."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from ..devices import may_be_sharded
from ..lanes import lane_count, spread
from ..meshes import mesh_of, on_each_device
from ..opaque import Arrays, replaced
from ..program import AxisData, trace
from .call import Call, Flat, Lanewise, bind, bind_afresh, is_real, split_last
from .derivatives import in_the_open


def batch(
    axis: AxisData, operands: Arrays, axes: Sequence[int | None], *, call: Call
) -> tuple[Arrays, list[int | None]]:
    sources = {index: place for index, place in enumerate(axes) if place is not None}
    batched = list(sources)
    if not batched:
        results = bind(call, operands)
        return results, [None] * len(results)
    operands = replaced(
        operands, batched, [jnp.moveaxis(operands[i], sources[i], 0) for i in batched]
    )
    arguments, _ = split_last(operands, call.tape_read)
    own = [index for index in batched if index < len(arguments)]

    if batched[0] >= len(arguments) - call.lanewise.linear:
        # Tangents at one point share all the work on it, so they keep an axis of their own.
        function = _mapped(call.lanewise.function, own, axis.size)
        lanewise = dataclasses.replace(call.lanewise, function=function)
        program = trace(_mapped(call.program, batched, axis.size), operands)
        results = bind(dataclasses.replace(call, lanewise=lanewise, program=program), operands)
        return results, [0] * len(results)

    # An empty or symbolic batch cannot be cut into groups. Groups would undo a sharding, and
    # `one_kernel` fails to compile on sharded lanes.
    can_fold = isinstance(axis.size, int) and axis.size > 0
    if can_fold and mesh_of(arguments).are_all_axes_explicit:
        fold = functools.partial(_fold, call.lanewise, batched=own)
        members = on_each_device(fold, arguments, own, axis.explicit_mesh_axis)
    elif can_fold and not may_be_sharded():
        members = _fold(call.lanewise, arguments, own)
    else:
        members = _mapped(_unwrapped(call.lanewise), own, axis.size)(arguments)
    shared = _shared_results(call, arguments, own)
    places = [None if index in shared else 0 for index in range(len(members))]
    results = replaced(members, list(shared), list(shared.values()))
    # Whoever reads the tape has the same batched arguments, and so will not look at it.
    tape = [_blank(kind) for kind in split_last(call.program.result_types, call.tape_written)[1]]
    return [*results, *tape], [*places, *[None] * len(tape)]


def _unwrapped(lanewise: Lanewise) -> Flat:
    if lanewise.linear:
        return lanewise
    return lambda arguments: in_the_open(Call(lanewise, trace(lanewise, arguments)), arguments)


def _mapped(function: Flat, batched: Sequence[int], size: int) -> Flat:
    def mapped(operands: Arrays) -> Arrays:
        def of_member(own: Arrays) -> Arrays:
            return function(replaced(operands, batched, own))

        return jax.vmap(of_member, axis_size=size)([operands[index] for index in batched])

    return mapped


def _fold(lanewise: Lanewise, arguments: Arrays, batched: Sequence[int]) -> Arrays:
    """Give each member a run of lanes. The batched arguments and the results have it first."""
    lanes, size = lane_count(arguments), len(arguments[batched[0]])

    def fold(index: int, part: Array) -> Array:
        # A tangent is never shared, since its cotangent differs from lane to lane.
        is_tangent = index >= len(arguments) - lanewise.linear
        if index not in batched and part.shape[-1] == 1 and not is_tangent:
            return part
        members = jnp.moveaxis(part, 0, -2) if index in batched else part[..., None, :]
        rows = members.shape[:-2]
        return jnp.broadcast_to(members, (*rows, size, lanes)).reshape(*rows, size * lanes)

    def unfold(part: Array) -> Array:
        members = spread(part, size * lanes).reshape(*part.shape[:-1], size, lanes)
        return jnp.moveaxis(members, -2, 0)

    folded = [fold(index, part) for index, part in enumerate(arguments)]
    return [unfold(part) for part in bind_afresh(lanewise, folded)]


def _shared_results(call: Call, arguments: Arrays, batched: Sequence[int]) -> dict[int, Array]:
    """Compute the results that no batched argument reaches, which `out_axes=None` may ask for."""
    if call.lanewise.differentiated:
        return {}
    count = len(call.program.result_types) - call.tape_written
    shared = [k for k in range(count) if set(batched).isdisjoint(call.program.only([k])[1])]
    part, read = call.program.only(shared)
    return dict(zip(shared, part([arguments[index] for index in read]), strict=True))


def _blank(kind: jax.core.ShapedArray) -> Array:
    if is_real(kind):
        return jnp.full(kind.shape, jnp.nan, kind.dtype)
    return ad.zeros_like_aval(kind)
