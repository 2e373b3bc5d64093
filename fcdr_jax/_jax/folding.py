"""A call whose lanes take in the axis of every `vmap` around it.

`custom_vmap` has no reverse mode, and under vmap(grad) it would come too late: the function has
by then been split into two passes, joined by a tape that has no lanes. So each call here holds two
forms of one computation. Its *program* is traced for the present shapes, may write or read a tape,
and is what runs. Its *function* takes any number of lanes and needs no tape. Derivatives transform
both, and a `vmap` drops the program and traces the function again on more lanes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .groups import equal_parts, in_groups
from .lanes import lane_count, spread
from .opaque import Arrays, replaced
from .program import Program, trace
from .tangents import moving_leaves

Flat = Callable[[Arrays], Arrays]


@dataclasses.dataclass(frozen=True)
class _Lanewise:
    """A function of flat arrays with any number of lanes.

    Attributes:
        function: each of its results has all the lanes.
        most_lanes: maps the arguments and `differentiated` to the size of a group.
        sound: maps the arguments and results to whether each lane has a derivative.
        linear: in how many of the last arguments it is linear.
        differentiated: whether a group needs room for a tape.
    """

    function: Flat
    most_lanes: Callable[[Arrays, bool], float]
    sound: Callable[[Arrays, Arrays], Array]
    linear: int = 0
    differentiated: bool = False

    def group(self, arguments: Arrays) -> int:
        return equal_parts(lane_count(arguments), self.most_lanes(arguments, self.differentiated))

    def __call__(self, arguments: Arrays) -> Arrays:
        return in_groups(self.function, list(arguments), self.group(arguments))


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """A tape, if there is one, follows the arguments or the results of the program."""

    lanewise: _Lanewise
    program: Program
    tape_read: int = 0
    tape_written: int = 0


_primitive = core.Primitive("lanewise_call")
_primitive.multiple_results = True


def folding_vmap(
    function: Callable[[Any], Any],
    most_lanes: Callable[[Any, bool], float],
    sound: Callable[[Any], Array],
) -> Callable[[Any], Any]:
    """Wrap a function of a pytree with lanes, so that `vmap` adds lanes in place of an axis.

    Call the result under `jit`, since it traces the function every time.

    Args:
        function: closes over no traced value, and lets no lane depend on another.
        most_lanes: maps the argument, and whether the function is being differentiated, to how
            many lanes to take at a time. It may read only shapes.
        sound: maps the result to whether each lane succeeded. The others are cut off from their
            inputs, since their NaN cotangents would spoil the gradient of a shared parameter.
    """

    def wrapped(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        count = len(leaves)
        results: list[Any] = []

        def flat(arguments: Arrays) -> Arrays:
            parts, result = jax.tree.flatten(function(jax.tree.unflatten(structure, arguments)))
            results.append(result)
            return spread(parts, lane_count(arguments))

        def most(arguments: Arrays, differentiated: bool) -> float:
            # Derivatives append their arguments to the original ones.
            original = jax.tree.unflatten(structure, arguments[:count])
            return most_lanes(original, differentiated)

        lanewise = _Lanewise(flat, most, lambda _, parts: sound(results[0].unflatten(parts)))
        call = _Call(lanewise, trace(lanewise, leaves))
        run = _in_the_open if call.program.jaxpr.effects else _bind
        parts = run(call, leaves)
        return results[0].unflatten(parts)

    return wrapped


def _bind(call: _Call, operands: Arrays) -> list[Array]:
    return _primitive.bind(*operands, call=call)


def _bind_afresh(lanewise: _Lanewise, arguments: Arrays) -> list[Array]:
    return _bind(_Call(lanewise, trace(lanewise, arguments)), arguments)


def _in_the_open(call: _Call, arguments: Arrays) -> Arrays:
    """Leave a program with effects where `checkify` can see it, and to JAX's own batching."""

    def tied(arguments: Arrays, results: Arrays) -> tuple[list[Array], Array]:
        # `custom_jvp` needs a result to be batched whenever its tangent is, as `sound` makes it.
        sound = call.lanewise.sound(arguments, results)
        return [jnp.where(sound, part, part) for part in results], sound

    def rule(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
        moving = moving_leaves(tangents[0])
        at = _unshared(primals[0], list(moving), lane_count(primals))
        results, linear = _linearize(call.lanewise, at, list(moving))
        results, sound = tied(at, results)
        return results, linear(_cut_off(sound, list(moving.values())))

    run = jax.custom_jvp(_with_plain_promotion(lambda at: tied(at, call.program(at))[0]))
    run.defjvp(_with_plain_promotion(rule), symbolic_zeros=True)
    return run(list(arguments))


def _with_plain_promotion(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule runs after the function was traced, outside the function's own settings."""
    return jax.numpy_rank_promotion("allow")(jax.numpy_dtype_promotion("standard")(rule))


def _split(parts: Sequence[Any], last: int) -> tuple[list[Any], list[Any]]:
    return list(parts[: len(parts) - last]), list(parts[len(parts) - last :])


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _zeros(results: Arrays) -> list[Any]:
    return [ad.Zero(jax.typeof(part).to_tangent_aval()) for part in results]


def _cut_off(sound: Array, tangents: Arrays) -> list[Array]:
    return [jnp.where(sound, tangent, 0.0) for tangent in tangents]


def _linearize(function: Flat, at: Arrays, moving: Sequence[int]) -> tuple[Arrays, Flat]:
    start = [at[index] for index in moving]
    return jax.linearize(lambda values: list(function(replaced(at, moving, values))), start)


def _unshared(at: Arrays, moving: Sequence[int], lanes: int) -> list[Array]:
    """Give each lane its own copy of what moves, so that it gets its own cotangent."""
    return replaced(at, moving, spread([at[index] for index in moving], lanes))


def _record(
    call: _Call, operands: Arrays, moving: Sequence[int]
) -> tuple[_Call, Program, list[int]]:
    """Split a call's derivative into two passes.

    Returns:
        A call that adds to its tape what the second pass needs. That pass, which takes this new
        part of the tape and then the tangents. And the results whose tangents it gives.
    """
    passes, count = [], len(call.program.result_types)

    def forward(operands: Arrays) -> Arrays:
        results, linear = _linearize(call.program, operands, moving)
        second = trace(
            lambda tangents: [t for t in linear(tangents) if _is_real(t)],
            [operands[index] for index in moving],
        )
        passes.append(Program(second.jaxpr))
        return [*results, *second.closed_over]

    program = trace(forward, operands)
    length = len(program.result_types) - count
    real = [index for index, kind in enumerate(call.program.result_types) if _is_real(kind)]
    # The others must stay symbolic zeros, or a caller could no longer read them under `grad`.
    live = passes[0].reached_from(range(length, length + len(moving)))
    lanewise = dataclasses.replace(call.lanewise, linear=0)
    recording = _Call(lanewise, program, call.tape_read, call.tape_written + length)
    return recording, passes[0].returning(live), [real[index] for index in live]


def _derivative(
    of: _Lanewise, count: int, moving: Sequence[int], moved: Sequence[int]
) -> _Lanewise:
    """It takes the `count` arguments, which lanes are sound, and then the tangents."""

    def function(arguments: Arrays) -> Arrays:
        lanes = lane_count(arguments)
        _, linear = _linearize(of.function, _unshared(arguments[:count], moving, lanes), moving)
        pushed = linear(spread(list(arguments[count + 1 :]), lanes))
        return [pushed[index] for index in moved]

    def sound(arguments: Arrays, _: Arrays) -> Array:
        return arguments[count]

    return _Lanewise(function, of.most_lanes, sound, linear=len(moving), differentiated=True)


def _jvp(operands: Arrays, tangents: Sequence[Any], *, call: _Call) -> tuple[Arrays, list[Any]]:
    at, _ = _split(operands, call.tape_read)
    live = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    moving, lanes = [index for index in live if index < len(at)], lane_count(at)
    if not moving:
        results = _bind(call, operands)
        return results, _zeros(results)
    if lanes == 1:
        return _jvp_of_program(call, operands, {index: tangents[index] for index in live})

    # With several lanes the shapes of shared arguments and of groups may change, so start afresh.
    at = _unshared(at, moving, lanes)
    roomy = dataclasses.replace(call.lanewise, differentiated=True)
    fresh = _Call(call.lanewise, trace(roomy, at))
    results, pushed = _jvp_of_program(fresh, at, {index: tangents[index] for index in moving})
    # Whoever reads the tape starts afresh too, and so needs no tangents of it.
    tape = _split(_bind(call, operands), call.tape_written)[1] if call.tape_written else []
    return [*results, *tape], [*pushed, *_zeros(tape)]


def _jvp_of_program(
    call: _Call, operands: Arrays, tangents: dict[int, Array]
) -> tuple[Arrays, list[Any]]:
    at, _ = _split(operands, call.tape_read)
    recording, second, moved = _record(call, operands, list(tangents))
    results, tape = _split(_bind(recording, operands), recording.tape_written - call.tape_written)
    own_results, _ = _split(results, call.tape_written)
    sound = call.lanewise.sound(at, own_results)

    # To the derivative, the tangents of a tape are just more tape.
    moving = [index for index in tangents if index < len(at)]
    own_moved = [index for index in moved if index < len(own_results)]
    arguments = [*at, sound, *_cut_off(sound, [tangents[index] for index in moving])]
    both = [*arguments, *(tangents[index] for index in tangents if index >= len(at)), *tape]

    def from_tape(both: Arrays) -> Arrays:
        directions, tape_given = _split(both[len(at) + 1 :], len(tape))
        return second([*tape_given, *directions])

    derivative = _Call(
        _derivative(call.lanewise, len(at), moving, own_moved),
        trace(from_tape, both),
        tape_read=len(both) - len(arguments),
        tape_written=len(moved) - len(own_moved),
    )
    return results, replaced(_zeros(results), moved, _bind(derivative, both))


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Array | None]:
    arguments, tape = _split(operands, call.tape_read)
    at, tangents = _split(arguments, call.lanewise.linear)
    types = [t.aval if ad.is_undefined_primal(t) else jax.typeof(t) for t in tangents]
    cotangents, _ = _split(cotangents, call.tape_written)
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not given:
        return [None] * len(operands)

    def pull_back(forward: Flat, tape_length: int, operands: Arrays) -> Arrays:
        arguments, tape = _split(operands, tape_length)
        at, cotangents = _split(arguments, len(given))
        lanes = lane_count(arguments)

        def linear(tangents: Arrays) -> Arrays:
            pushed = forward([*at, *tangents, *tape])
            return [pushed[index] for index in given]

        like = [kind.update(shape=(*kind.shape[:-1], lanes)) for kind in types]
        return jax.linear_transpose(linear, like)(spread(cotangents, lanes))[0]

    function = functools.partial(pull_back, call.lanewise.function, 0)
    lanewise = dataclasses.replace(call.lanewise, function=function, linear=len(given))
    both = [*at, *(cotangents[index] for index in given)]
    # No cotangent goes to a tape, where a `vmap` would drop it. The function sends it all to `at`.
    if not tape or any(map(ad.is_undefined_primal, tape)):
        pulled = _bind_afresh(lanewise, both)
    else:
        program = trace(functools.partial(pull_back, call.program, len(tape)), [*both, *tape])
        pulled = _bind(_Call(lanewise, program, len(tape)), [*both, *tape])
    wanted = [
        c if ad.is_undefined_primal(t) else None for c, t in zip(pulled, tangents, strict=True)
    ]
    return [*[None] * len(at), *wanted, *[None] * len(tape)]


def _batch(axis: Any, operands: Arrays, axes: Sequence[Any], *, call: _Call) -> Any:
    batched = [index for index, place in enumerate(axes) if place is not None]
    if not batched:
        results = _bind(call, operands)
        return results, [None] * len(results)
    operands = replaced(operands, batched, [jnp.moveaxis(operands[i], axes[i], 0) for i in batched])
    arguments, _ = _split(operands, call.tape_read)
    own = [index for index in batched if index < len(arguments)]

    if batched[0] >= len(arguments) - call.lanewise.linear:
        # Tangents at one point share all the work on it, so they keep an axis of their own.
        function = _mapped(call.lanewise.function, own, axis.size)
        lanewise = dataclasses.replace(call.lanewise, function=function)
        program = trace(_mapped(call.program, batched, axis.size), operands)
        results = _bind(dataclasses.replace(call, lanewise=lanewise, program=program), operands)
        return results, [0] * len(results)

    results = list(_fold(call.lanewise, arguments, own, axis))
    shared = _shared_results(call, arguments, own)
    places = [None if index in shared else 0 for index in range(len(results))]
    results = replaced(results, list(shared), list(shared.values()))
    # Whoever reads the tape has the same batched arguments, and so will not look at it.
    tape = [_blank(kind) for kind in _split(call.program.result_types, call.tape_written)[1]]
    return [*results, *tape], [*places, *[None] * len(tape)]


def _mapped(function: Flat, batched: Sequence[int], size: int) -> Flat:
    def mapped(operands: Arrays) -> Arrays:
        def of_member(own: Arrays) -> Arrays:
            return function(replaced(operands, batched, own))

        return jax.vmap(of_member, axis_size=size)([operands[index] for index in batched])

    return mapped


def _fold(lanewise: _Lanewise, arguments: Arrays, batched: Sequence[int], axis: Any) -> Arrays:
    """Give each member a run of lanes. The batched arguments and the results have it first."""
    size = axis.size
    # An empty or symbolic batch cannot be cut into groups, and a sharded one must stay as it is.
    if not isinstance(size, int) or size == 0 or axis.explicit_mesh_axis or axis.spmd_name:
        return _mapped(_own_call(lanewise), batched, size)(arguments)
    lanes = lane_count(arguments)

    def fold(index: int, part: Array) -> Array:
        if index not in batched and part.shape[-1] == 1:
            return part
        members = jnp.moveaxis(part, 0, -2) if index in batched else part[..., None, :]
        rows = members.shape[:-2]
        return jnp.broadcast_to(members, (*rows, size, lanes)).reshape(*rows, size * lanes)

    def unfold(part: Array) -> Array:
        members = spread(part, size * lanes).reshape(*part.shape[:-1], size, lanes)
        return jnp.moveaxis(members, -2, 0)

    folded = [fold(index, part) for index, part in enumerate(arguments)]
    return [unfold(part) for part in _bind_afresh(lanewise, folded)]


def _own_call(lanewise: _Lanewise) -> Flat:
    return lambda arguments: _in_the_open(_Call(lanewise, trace(lanewise, arguments)), arguments)


def _shared_results(call: _Call, arguments: Arrays, batched: Sequence[int]) -> dict[int, Array]:
    """Compute the results that no batched argument reaches, which `out_axes=None` may ask for."""
    if call.lanewise.differentiated:
        return {}
    count = len(call.program.result_types) - call.tape_written
    shared = [k for k in range(count) if set(batched).isdisjoint(call.program.only([k])[1])]
    part, read = call.program.only(shared)
    return dict(zip(shared, part([arguments[index] for index in read]), strict=True))


def _blank(kind: Any) -> Array:
    if _is_real(kind):
        return jnp.full(kind.shape, jnp.nan, kind.dtype)
    return ad.zeros_like_aval(kind)


def _run(*operands: Array, call: _Call) -> Arrays:
    return call.program.pruned(operands)


def _types(*_: Any, call: _Call) -> tuple[list[Any], Any]:
    return call.program.result_types, call.program.jaxpr.effects


_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _with_plain_promotion(_jvp)
ad.primitive_transposes[_primitive] = _with_plain_promotion(_transpose)
batching.fancy_primitive_batchers[_primitive] = _with_plain_promotion(_batch)
