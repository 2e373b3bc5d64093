"""The switches that a problem's function meets along one variable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.operations import Operation
from .._analysis.switches import Kind, Switch, centres_of, switches_of
from .lines import Line
from .tables import long_look_ups


def switches(line: Line, at: Array) -> list[Switch]:
    """Return the switches at a point. A jump that travels is followed along many lines."""
    found = _on_one_line(line, at)
    spread = [index for index, switch in enumerate(found) if switch.travels]

    def along(across: list[Array]) -> list[tuple[Array, Array]]:
        others = _on_one_line(line.held_at(across), at)
        return [(others[index].side, others[index].level) for index in spread]

    if any(found[index].jumps for index in spread):
        for index, (side, level) in zip(spread, jax.vmap(along)(line.crossings()), strict=True):
            found[index] = found[index]._replace(side=side, level=level)
    return found


def _on_one_line(line: Line, at: Array) -> list[Switch]:
    steps = [step for step in line.operations(at) if line.argument in step.reads]
    if line.is_averaged:
        averaged = {id(look_up.step) for look_up in long_look_ups(steps, at)}
        steps = [step for step in steps if id(step) not in averaged]
    followed = [step for step in steps if not (line.runs_in_space and line.is_curved(step))]

    def gather(find: Callable[[Operation], list[Switch]], steps: list[Operation]) -> list[Switch]:
        others = set(line.others)
        return [s._replace(travels=bool(step.reads & others)) for step in steps for s in find(step)]

    found = gather(switches_of, followed)
    if not found and not gather(switches_of, steps):
        return []
    return found + gather(centres_of, followed)


def has_curved_switch(lines: list[Line]) -> bool:
    """Whether a function jumps or bends along a curve that is not parallel to an axis."""
    kinds: list[Kind] = []

    def trace(lines: list[Line]) -> None:
        for line in lines:
            for step in filter(line.is_curved, line.operations(jnp.zeros(()))):
                kinds.extend(switch.kind for switch in switches_of(step))

    jax.eval_shape(trace, [line for line in lines if len(line.intervals) > 2])
    return any(kind != "smooth" for kind in kinds)
