"""The derivative of a call is two more calls: one writes a tape, and a linear one reads it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from ..lanes import lane_count, spread
from ..opaque import Arrays, replaced
from ..program import Program, trace
from ..shapes import PyTree
from ..tangents import moving_leaves
from ..tracing import with_plain_promotion
from .call import Call, Flat, Lanewise, bind, bind_afresh, is_real, split_last


def differentiate(
    operands: Arrays, tangents: Arrays, *, call: Call
) -> tuple[Arrays, Sequence[Array | ad.Zero]]:
    at, _ = split_last(operands, call.tape_read)
    live = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    moving, lanes = [index for index in live if index < len(at)], lane_count(at)
    if not moving:
        results = bind(call, operands)
        return results, _zeros(results)
    if lanes == 1:
        return _jvp_of_program(call, operands, {index: tangents[index] for index in live})

    # With several lanes the shapes of shared arguments and of groups may change, so start afresh.
    at = _unshared(at, moving, lanes)
    roomy = dataclasses.replace(call.lanewise, differentiated=True)
    fresh = Call(call.lanewise, trace(roomy, at))
    own, pushed = _jvp_of_program(fresh, at, {index: tangents[index] for index in moving})
    # Whoever reads the tape starts afresh too, and so needs no tangents of it.
    tape = split_last(bind(call, operands), call.tape_written)[1] if call.tape_written else []
    return [*own, *tape], [*pushed, *_zeros(tape)]


def _jvp_of_program(
    call: Call, operands: Arrays, tangents: dict[int, Array]
) -> tuple[Arrays, Sequence[Array | ad.Zero]]:
    at, _ = split_last(operands, call.tape_read)
    recording, second, moved = _record(call, operands, list(tangents))
    results, tape = split_last(
        bind(recording, operands), recording.tape_written - call.tape_written
    )
    own_results, _ = split_last(results, call.tape_written)
    sound = spread(call.lanewise.sound(at, own_results), lane_count(at))

    # To the derivative, the tangents of a tape are just more tape.
    moving = [index for index in tangents if index < len(at)]
    own_moved = [index for index in moved if index < len(own_results)]
    arguments = [*at, sound, *_cut_off(sound, [tangents[index] for index in moving])]
    both = [*arguments, *(tangents[index] for index in tangents if index >= len(at)), *tape]

    def from_tape(both: Arrays) -> Arrays:
        directions, tape_given = split_last(both[len(at) + 1 :], len(tape))
        return second([*tape_given, *directions])

    derivative = Call(
        _derivative(call.lanewise, len(at), moving, own_moved),
        trace(from_tape, both),
        tape_read=len(both) - len(arguments),
        tape_written=len(moved) - len(own_moved),
    )
    return results, replaced(_zeros(results), moved, bind(derivative, both))


def _record(call: Call, operands: Arrays, moving: Sequence[int]) -> tuple[Call, Program, list[int]]:
    """Split a call's derivative into two passes.

    Returns:
        A call that adds to its tape what the second pass needs. That pass, which takes this new
        part of the tape and then the tangents. And the results whose tangents it gives.
    """
    passes, count = [], len(call.program.result_types)

    def forward(operands: Arrays) -> Arrays:
        results, linear = _linearize(call.program, operands, moving)
        second = trace(
            lambda tangents: [t for t in linear(tangents) if is_real(t)],
            [operands[index] for index in moving],
        )
        passes.append(Program(second.jaxpr))
        return [*results, *second.closed_over]

    program = trace(forward, operands)
    length = len(program.result_types) - count
    real = [index for index, kind in enumerate(call.program.result_types) if is_real(kind)]
    # The others must stay symbolic zeros, or a caller could no longer read them under `grad`.
    live = passes[0].reached_from(range(length, length + len(moving)))
    lanewise = dataclasses.replace(call.lanewise, linear=0)
    recording = Call(lanewise, program, call.tape_read, call.tape_written + length)
    return recording, passes[0].returning(live), [real[index] for index in live]


def _derivative(of: Lanewise, count: int, moving: Sequence[int], moved: Sequence[int]) -> Lanewise:
    """It takes the `count` arguments, which lanes are sound, and then the tangents."""

    def function(arguments: Arrays) -> Arrays:
        lanes = lane_count(arguments)
        _, linear = _linearize(of.function, _unshared(arguments[:count], moving, lanes), moving)
        pushed = linear(spread(list(arguments[count + 1 :]), lanes))
        return [pushed[index] for index in moved]

    def sound(arguments: Arrays, _: Arrays) -> Array:
        return arguments[count]

    return Lanewise(function, of.most_lanes, sound, linear=len(moving), differentiated=True)


def transpose(cotangents: Arrays, *operands: Array, call: Call) -> list[Array | None]:
    arguments, tape = split_last(operands, call.tape_read)
    at, tangents = split_last(arguments, call.lanewise.linear)
    types = [t.aval if ad.is_undefined_primal(t) else jax.typeof(t) for t in tangents]
    cotangents, _ = split_last(cotangents, call.tape_written)
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not given:
        return [None] * len(operands)

    def pull_back(forward: Flat, tape_length: int, operands: Arrays) -> Arrays:
        arguments, tape = split_last(operands, tape_length)
        at, cotangents = split_last(arguments, len(given))
        lanes = lane_count(arguments)

        def linear(tangents: Arrays) -> Arrays:
            pushed = forward([*at, *tangents, *tape])
            return [pushed[index] for index in given]

        like = [jax.ShapeDtypeStruct((*kind.shape[:-1], lanes), kind.dtype) for kind in types]
        return jax.linear_transpose(linear, like)(spread(cotangents, lanes))[0]

    function = functools.partial(pull_back, call.lanewise.function, 0)
    lanewise = dataclasses.replace(call.lanewise, function=function, linear=len(given))
    both = [*at, *(cotangents[index] for index in given)]
    # No cotangent goes to a tape, where a `vmap` would drop it. The function sends it all to `at`.
    if not tape or any(map(ad.is_undefined_primal, tape)):
        pulled = bind_afresh(lanewise, both)
    else:
        program = trace(functools.partial(pull_back, call.program, len(tape)), [*both, *tape])
        pulled = bind(Call(lanewise, program, len(tape)), [*both, *tape])
    wanted = [
        c if ad.is_undefined_primal(t) else None for c, t in zip(pulled, tangents, strict=True)
    ]
    return [*[None] * len(at), *wanted, *[None] * len(tape)]


def in_the_open(call: Call, arguments: Arrays) -> Arrays:
    """Run the program where `checkify` can see its effects, and leave it to JAX's own batching."""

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

    run: jax.custom_jvp[PyTree] = jax.custom_jvp(
        with_plain_promotion(lambda at: tied(at, call.program(at))[0])
    )
    run.defjvp(with_plain_promotion(rule), symbolic_zeros=True)
    return run(list(arguments))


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
