"""Sample the data densely, for the smooth spikes that a step or an element could pass over."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lanes import combine
from .._jax.reductions import largest_of, least_of, rank_in
from .breaks import Breaks
from .lines import PROBES, Line, sampled
from .tables import beside_tables

_SAMPLES, _CELLS = 4096, 512
_STRIDES = (1, 4, 16, 64)
_STENCIL = (1, -8, 28, -56, 70, -56, 28, -8, 1)  # the eighth difference
_STRIDES_IN_REACH = 4
_MOST_PROBES = 8
_SHAPES = ("sin", "cos", "exp", "tanh", "logistic", "erf", "erfc")
_SHAPE_SLACK = 10.0
_KNOTS_CHECKED = 32
_FARTHER, _UNBOUNDED = 100.0, 1.5  # a power of the distance below about −0.1


class Roughness(NamedTuple):
    """`reach` is the longest step that is sure to see the data, in equal cells with `centres`."""

    centres: Array
    reach: Array

    def longest_step(self, start: Array) -> Array:
        half = (self.centres[1] - self.centres[0]) / 2
        allowed = jnp.maximum(self.reach, self.centres - half - start)
        return least_of(jnp.where(self.centres + half > start, allowed, jnp.inf))


def _midpoints(start: Array, end: Array, count: int) -> Array:
    return start + (end - start) * (np.arange(count) + 0.5) / count


def _extremes(line: Line, position: int) -> Array:
    """Return where the parts of a formula that hold only one argument are least and largest."""
    turned, alone = line.turned(position), {position}

    def parts(at: Array) -> Array:
        mixing = [step for step in turned.operations(at) if step.reads > alone]
        values = [v.array for step in mixing for v in step.inputs if v.reads == alone]
        flat = [jnp.ravel(value).astype(at.dtype) for value in values]
        return jnp.concatenate([at[None], *flat])[1 : _MOST_PROBES + 1]

    places = line.at_shares(position, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    sizes = abs(jax.vmap(parts, out_axes=1)(places))
    return places[jnp.stack([sizes.argmin(1), sizes.argmax(1)])]


def _probes(line: Line) -> list[Array]:
    """Choose values of the other variables, so that a spike in all of them at once is met.

    It lies at one of the `_extremes` in each. The parts of one spike come in the same order.
    """
    extremes = [_extremes(line, position) for position in line.others]
    turns = np.arange(max(found.shape[1] for found in extremes))
    choices = np.array(list(itertools.product((0, 1), repeat=len(extremes))))
    probes = []
    for position, found, chosen in zip(line.others, extremes, choices.T, strict=True):
        usual = line.at_shares(position, np.array(PROBES))
        table = found if found.size else usual[:, None]
        probes.append(
            jnp.concatenate([usual, table[chosen[:, None], turns % table.shape[1]].ravel()])
        )
    return probes


def _profiles(line: Line, places: Array) -> Array:
    """Return the function along several lines, scaled so that a change of 1 is a large one."""

    def parts(line: Line, at: Array) -> Array:
        found = beside_tables(line.operations(at), at, line.argument)
        return jnp.concatenate(
            [at[None], *(jnp.ravel(part).real.astype(at.dtype) for part in found)]
        )[1:]

    def along(across: list[Array]) -> Array:
        held = line.held_at(across)
        function = functools.partial(parts, held) if line.is_averaged else held
        return jnp.moveaxis(sampled(function, [line], places), 0, -1)

    values = jax.vmap(along)(_probes(line)) if line.others else along([])[None]
    if line.is_averaged:  # its tables are rough at every entry, and have a bound of their own
        return (values / largest_of(abs(values), (0, 2))[:, None]).reshape(-1, len(places))
    values = values.reshape(-1, len(places))
    if line.name == "diffusion":  # which acts through its reciprocal
        return jnp.log(values)
    sizes = jnp.where(jnp.isfinite(values), abs(values), 0.0)
    return values / (largest_of(sizes, 1)[:, None] if line.members > 1 else largest_of(sizes))


def _shapes(line: Line, places: Array) -> Array:
    """Return the waves and bumps within a formula, each scaled to a height of 1.

    One with a small weight, or none, may be all there is in the derivative in that weight.
    """

    def parts(at: Array) -> Array:
        steps = [
            step
            for step in line.operations(at)
            if step.name in _SHAPES and step.reads == {line.argument}
        ]
        flat = [jnp.ravel(step.outputs[0].array).real.astype(at.dtype) for step in steps]
        return jnp.concatenate([at[None], *flat])[1 : _MOST_PROBES * line.members + 1]

    values = sampled(parts, [line], places).T
    return values / largest_of(abs(values), 1)[:, None]


def find_roughness(lines: list[Line], breaks: Breaks, tolerance: Array) -> Roughness:
    """Find the shortest stride at which the data is further than `tolerance` from a polynomial."""
    start, end = breaks.knots[0], breaks.knots[-1]
    centres, reach = _midpoints(start, end, _CELLS), jnp.full(_CELLS, jnp.inf)
    if not lines:
        return Roughness(centres, reach)
    places = _midpoints(start, end, _SAMPLES)
    profiles = [_profiles(line, places) for line in lines]
    values = jnp.concatenate([*profiles, *(_shapes(line, places) / _SHAPE_SLACK for line in lines)])
    if not len(values):
        return Roughness(centres, reach)
    span = rank_in(breaks.knots[1:-1], places) if len(breaks.knots) > 2 else None
    for stride in _STRIDES:
        picked, width = values[:, stride // 2 :: stride], len(_STENCIL) - 1
        count = picked.shape[1] - width
        defect = combine(_STENCIL, [picked[:, k : k + count] for k in range(len(_STENCIL))])
        rough = (abs(defect) > tolerance).any(0)
        if span is not None:
            rough &= span[stride // 2 :: stride][:count] == span[stride // 2 :: stride][width:]
        rough = jnp.repeat(jnp.pad(rough, width // 2, mode="edge"), stride).reshape(_CELLS, -1)
        length = _STRIDES_IN_REACH * stride * (end - start) / _SAMPLES
        reach = jnp.minimum(reach, jnp.where(rough.any(1), length, jnp.inf))
    return Roughness(centres, reach)


def is_unbounded(lines: list[Line], breaks: Breaks) -> Array:
    """Whether a function grows without bound towards an end or a break, as t^(−1/2) does."""
    knots = jnp.append(breaks.knots[:-1][:_KNOTS_CHECKED], breaks.knots[-1])
    found = jnp.zeros((), bool)
    distances = (
        breaks.gap(knots) * np.array([[2.0, -2.0], [2.0 * _FARTHER, -2.0 * _FARTHER]])[..., None]
    )
    inside = (knots[0] < knots + distances[1]) & (knots + distances[1] < knots[-1])
    for line in lines:
        values = jax.vmap(line)((knots + distances).ravel())
        near, far = abs(values).reshape(*distances.shape, line.members, -1).max(-1)
        if line.name == "diffusion":  # which acts through its reciprocal too
            near, far = jnp.maximum(near, far), jnp.minimum(near, far)
        found |= largest_of(inside[..., None] & (near > _UNBOUNDED * far) & (far > 0))
    return found
