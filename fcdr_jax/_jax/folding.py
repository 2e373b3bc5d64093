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


def _in_the_open(call: _Call, arguments: Arrays) -> Arrays:
    """Leave a program with effects where `checkify` can see it, and to JAX's own batching."""

    def rule(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
        moving = moving_leaves(tangents[0])
        results, linear = _linearize(call.lanewise, primals[0], list(moving), lane_count(primals))
        sound = call.lanewise.sound(primals[0], results)
        return results, linear(_cut_off(sound, list(moving.values())))

    run = jax.custom_jvp(lambda arguments: call.program(arguments))
    run.defjvp(_with_plain_promotion(rule), symbolic_zeros=True)
    return run(list(arguments))


def _with_plain_promotion(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule runs after the function was traced, outside the function's own settings."""
    return jax.numpy_rank_promotion("allow")(jax.numpy_dtype_promotion("standard")(rule))


def _split(parts: Sequence[Any], last: int) -> tuple[list[Any], list[Any]]:
    return list(parts[: len(parts) - last]), list(parts[len(parts) - last :])


def _cut_off(sound: Array, tangents: Arrays) -> list[Array]:
    return [jnp.where(sound, tangent, 0.0) for tangent in tangents]


def _linearize(
    function: Flat, at: Arrays, moving: Sequence[int], lanes: int
) -> tuple[Arrays, Flat]:
    """Give each lane its own copy of what moves, so that it gets its own cotangent."""
    start = spread([at[index] for index in moving], lanes)
    return jax.linearize(lambda values: list(function(replaced(at, moving, values))), start)


def _record(call: _Call, at: Arrays, moving: Sequence[int]) -> tuple[_Call, Program]:
    """Return a call that also writes a tape, and the map from it and tangents to tangents."""
    lanes, found = lane_count(at), []
    roomy = dataclasses.replace(call.lanewise, differentiated=True)
    is_traced_already = (
        not (call.tape_read or call.tape_written)
        and all(at[index].shape[-1] == lanes for index in moving)
        and roomy.group(at) == call.lanewise.group(at)
    )

    def forward(at: Arrays) -> Arrays:
        function = call.program if is_traced_already else roomy
        results, linear = _linearize(function, at, moving, lanes)

        def real_tangents(tangents: Arrays) -> Arrays:
            return [t for t in linear(tangents) if t.dtype != jax.dtypes.float0]

        taped = trace(real_tangents, spread([at[index] for index in moving], lanes))
        found.append(Program(taped.jaxpr))
        return [*results, *taped.closed_over]

    program = trace(forward, at)
    length = len(found[0].jaxpr.invars) - len(moving)
    # A tape is no linear function of anything.
    lanewise = dataclasses.replace(call.lanewise, linear=0)
    return _Call(lanewise, program, tape_written=length), found[0]


def _jvp(operands: Arrays, tangents: Sequence[Any], *, call: _Call) -> tuple[Arrays, list[Any]]:
    # A tape only saves work, so it has no derivative: the arguments carry all of that.
    at, _ = _split(operands, call.tape_read)
    moving = [i for i in range(len(at)) if not isinstance(tangents[i], ad.Zero)]
    if not moving:
        results = _bind(call, operands)
        return results, [ad.Zero(jax.typeof(part).to_tangent_aval()) for part in results]

    recording, linear = _record(call, at, moving)
    results, tape = _split(_bind(recording, at), recording.tape_written)
    real = [i for i, part in enumerate(results) if jnp.issubdtype(part.dtype, jnp.inexact)]
    kept = [k for k in range(len(real)) if any(i >= len(tape) for i in linear.only([k])[1])]
    moved, size = [real[k] for k in kept], len(at)

    def function(arguments: Arrays) -> Arrays:
        lanes = lane_count(arguments)
        _, push = _linearize(call.lanewise.function, arguments[:size], moving, lanes)
        pushed = push(spread(list(arguments[size + 1 :]), lanes))
        return [pushed[index] for index in moved]

    def from_tape(operands: Arrays) -> Arrays:
        arguments, tape = _split(operands, recording.tape_written)
        pushed = linear([*tape, *arguments[size + 1 :]])
        return [pushed[k] for k in kept]

    # The derivative takes `sound` as an argument, to cut the same lanes off from its own.
    sound = spread(call.lanewise.sound(at, results), lane_count(at))
    derivative = _Lanewise(
        function, call.lanewise.most_lanes, lambda a, _: a[size], len(moving), differentiated=True
    )
    both = [*at, sound, *_cut_off(sound, [tangents[index] for index in moving]), *tape]
    pushed = _bind(_Call(derivative, trace(from_tape, both), len(tape)), both)
    if call.tape_written:
        results += _split(_bind(call, operands), call.tape_written)[1]
    zeros: list[Any] = [ad.Zero(jax.typeof(part).to_tangent_aval()) for part in results]
    return results, replaced(zeros, moved, pushed)


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Array | None]:
    arguments, tape = _split(operands, call.tape_read)
    at, tangents = _split(arguments, call.lanewise.linear)
    types = [t.aval if ad.is_undefined_primal(t) else jax.typeof(t) for t in tangents]
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not given:
        return [None] * len(operands)

    def pull_back(forward: Flat, operands: Arrays, tape_length: int) -> Arrays:
        arguments, tape = _split(operands, tape_length)
        at, cotangents = _split(arguments, len(given))
        lanes = lane_count(arguments)

        def linear(tangents: Arrays) -> Arrays:
            pushed = forward([*at, *tangents, *tape])
            return [pushed[index] for index in given]

        like = [kind.update(shape=(*kind.shape[:-1], lanes)) for kind in types]
        return jax.linear_transpose(linear, like)(spread(cotangents, lanes))[0]

    function = functools.partial(pull_back, call.lanewise.function, tape_length=0)
    lanewise = dataclasses.replace(call.lanewise, function=function, linear=len(given))
    from_tape = functools.partial(pull_back, call.program, tape_length=len(tape))
    both = [*at, *(cotangents[index] for index in given), *tape]
    pulled = _bind(_Call(lanewise, trace(from_tape if tape else lanewise, both), len(tape)), both)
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
    if all(len(arguments) - call.lanewise.linear <= index < len(arguments) for index in batched):
        results = _batch_tangents(call, operands, batched)
        return results, [0] * len(results)

    results = list(_fold(call.lanewise, arguments, batched, axis))
    shared = _shared_results(call, operands, batched)
    # Whoever reads the tape has the same batched arguments, and so will not look at it.
    tape = [_blank(kind) for kind in _split(call.program.result_types, call.tape_written)[1]]
    places = [None if index in shared else 0 for index in range(len(results))]
    results = replaced(results, list(shared), list(shared.values()))
    return [*results, *tape], [*places, *[None] * len(tape)]


def _mapped(function: Flat, batched: Sequence[int], size: int) -> Flat:
    def mapped(operands: Arrays) -> Arrays:
        def of_member(own: Arrays) -> Arrays:
            return function(replaced(operands, batched, own))

        return jax.vmap(of_member, axis_size=size)([operands[index] for index in batched])

    return mapped


def _batch_tangents(call: _Call, operands: Arrays, batched: Sequence[int]) -> list[Array]:
    """Tangents at one point share all the work on it, so they keep an axis of their own."""
    size = len(operands[batched[0]])
    function = _mapped(call.lanewise.function, batched, size)
    lanewise = dataclasses.replace(call.lanewise, function=function)
    program = trace(_mapped(call.program, batched, size), operands)
    return _bind(_Call(lanewise, program, call.tape_read), operands)


def _fold(lanewise: _Lanewise, arguments: Arrays, batched: Sequence[int], axis: Any) -> Arrays:
    """Give each member a run of lanes. The batched arguments and the results have it first."""
    batched, size = [index for index in batched if index < len(arguments)], axis.size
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
    return [unfold(part) for part in _bind(_Call(lanewise, trace(lanewise, folded)), folded)]


def _own_call(lanewise: _Lanewise) -> Flat:
    return lambda arguments: _in_the_open(_Call(lanewise, trace(lanewise, arguments)), arguments)


def _shared_results(call: _Call, operands: Arrays, batched: Sequence[int]) -> dict[int, Array]:
    """Compute the results that no batched argument reaches, which `out_axes=None` may ask for."""
    if call.lanewise.linear:
        return {}
    count = len(call.program.result_types) - call.tape_written
    shared = [k for k in range(count) if set(batched).isdisjoint(call.program.only([k])[1])]
    part, read = call.program.only(shared)
    return dict(zip(shared, part([operands[index] for index in read]), strict=True))


def _blank(kind: Any) -> Array:
    if jnp.issubdtype(kind.dtype, jnp.inexact):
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
