"""Data on a grid of its own, such as a measured map or a random field."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.lanes import combine
from .._jax.pytree import pytree, static
from .._jax.shapes import AnyArray, Interval, Numbers, Real, Unchecked
from .._jax.tracing import array_module, as_real, epsilon, is_traced
from . import checks
from .domain import COORDINATES, is_list

_FEWEST = {"linear": 2, "cubic": 4, "nearest": 2}  # samples on an axis


@pytree
@dataclasses.dataclass(frozen=True)
class Samples:
    """An array as a function, for any coefficient, source, initial value, side or weight.

    It is differentiable in all its numbers.

    Attributes:
        values: an array with one axis for each axis of the domain, after one for `t` if that is
            given. On a side of a box it lacks the side's own axis, and it may have `t` alone.
        axes: the increasing coordinates along each axis, which must cover the domain. By default
            the samples lie at equal distances, ends included.
        t: the increasing times, which must cover the solve.
        between: "linear"; "cubic", a spline with not-a-knot ends; or "nearest", for which the
            axes may be the centres of cells.

    Examples:
        >>> tent = fc.Samples(jnp.array([0.0, 2.0, 1.0, 0.0]), axes=(jnp.array([0, 0.2, 0.6, 1]),))
        >>> print(fc.solve(fc.Problem(order=0.7, initial=tent), ts=[0.0], xs=[0.1, 0.4]).u.round(4))
        [[1.  1.5]]
    """

    values: ArrayLike
    axes: Sequence[Numbers] | AnyArray | None = None
    t: ArrayLike | None = None
    between: str = static("linear")

    def __post_init__(self) -> None:
        checks.choice("between", self.between, _FEWEST)
        fields = vars(self)
        fields["values"] = checks.real_array("the values of Samples", self.values)
        shape, fewest = np.shape(self.values), _FEWEST[self.between]
        if not shape or min(shape) < fewest or len(self._shape_in_space) > len(COORDINATES):
            raise ValueError(
                f"the values of {self.between} Samples need up to three axes in space, each with "
                f"at least {fewest} entries; got the shape {shape}"
            )
        if self.t is not None:
            fields["t"] = _checked_axis("t", self.t, shape[0])
        if self.axes is not None:
            given: Unchecked = self.axes
            axes = given if is_list(given) and all(map(is_list, given[:1])) else (given,)
            if len(axes) != len(self._shape_in_space):
                raise ValueError(f"Samples of shape {shape} cannot have {len(axes)} axes in space")
            fields["axes"] = tuple(map(_checked_axis, COORDINATES, axes, self._shape_in_space))

    @property
    def _shape_in_space(self) -> tuple[int, ...]:
        return np.shape(self.values)[self.t is not None :]

    def __call__(self, *coordinates: ArrayLike) -> Array:
        """Return the values at some coordinates and then t, which may be arrays."""
        if self.axes is None and self._shape_in_space:
            raise ValueError("Samples without axes can be evaluated only by a solve; give axes=")
        function = self._function(self.axes or (), range(len(self._shape_in_space)))
        return jnp.vectorize(function)(*map(as_real, coordinates))

    def _placed(
        self, name: str, intervals: dict[int, Interval], times: Interval | None
    ) -> Callable[..., Array]:
        """Return a function of one point, given the domain's intervals by their arguments."""
        shape, start_of = self._shape_in_space, f"{name} has Samples"
        if shape and len(shape) != len(intervals):
            wanted = f"{len(intervals)} axes in space" if intervals else "t= and no axis in space"
            raise ValueError(f"{start_of} of shape {np.shape(self.values)}; give them {wanted}")
        spans = list(intervals.values())[: len(shape)]
        axes = self.axes or list(map(_equally_spaced, spans, shape))
        covered: list[tuple[str, Unchecked, Interval]] = list(
            zip((COORDINATES[k] for k in intervals), axes, spans, strict=False)
        )
        if self.t is not None:
            if times is None:
                raise ValueError(f"{name} cannot vary in time; leave t out of its Samples")
            covered.append(("t", self.t, times))
        flaw: Real = 0.0
        for letter, axis, span in covered:
            message = f"{start_of} whose {letter} = {{}} does not cover ({{}}, {{}}); extend it"
            checks.require(lambda *given: self._margins(*given) > 0, message, axis, *span)
            if is_traced((axis, span)):  # which cannot be refused, so it gives NaN
                flaw += jnp.where((self._margins(axis, *span) > 0).all(), 0.0, jnp.nan)
        function = self._function(axes, list(intervals))
        return (lambda *at: function(*at) + flaw) if is_traced(flaw) else function

    def _margins(self, axis: AnyArray, start: ArrayLike, end: ArrayLike) -> AnyArray:
        """Return what is positive if an axis increases and covers an interval."""
        xp = array_module((axis, start, end))
        steps = xp.diff(axis)
        # Axes are often saved in float32, or with few digits.
        reach = (0.5 if self.between == "nearest" else 0.0) + max(1e-3, 1e3 * epsilon())
        ends = [start - axis[0] + reach * steps[0], axis[-1] - end + reach * steps[-1]]
        return xp.concatenate([steps, xp.stack(ends)])

    def _function(
        self, axes: Sequence[Unchecked] | AnyArray, arguments: Sequence[int]
    ) -> Callable[..., Array]:
        in_time = [] if self.t is None else [(self.t, -1, False)]
        lines = [
            *in_time,
            *((axis, k, self.axes is None) for axis, k in zip(axes, arguments, strict=False)),
        ]
        table = as_real(self.values)
        if self.between == "cubic":
            for dim, (axis, _, _) in enumerate(lines):
                table = _with_slopes(table, as_real(axis), dim)

        def at(*point: Array) -> Array:
            if self.between == "linear" and not axes:  # in a form that Laplace can take
                return jnp.interp(point[-1], jnp.asarray(self.t), table)
            starts, weights = [], []
            for axis, argument, is_even in lines:
                x = (
                    jnp.minimum(point[argument], as_real(axis)[-1])
                    if argument < 0
                    else point[argument]
                )
                start, own = _stencil(self.between, x, as_real(axis), is_even)
                starts.append(start)
                weights.append(own)
            value = lax.dynamic_slice(table, starts, list(map(len, weights)))
            for own in weights:
                value = combine(own, value)
            return value

        return at


def _checked_axis(name: str, axis: Numbers, size: int) -> AnyArray:
    axis = checks.real_vector(f"the {name} of Samples", axis)
    if len(axis) != size:
        raise ValueError(f"the {name} of Samples has {len(axis)} entries for {size} values")
    message = f"the {name} of Samples must increase strictly, got {{}}; sort it with the values"
    checks.require(lambda axis: np.diff(axis) > 0, message, axis)
    return axis


def _equally_spaced(interval: Sequence[ArrayLike], count: int) -> AnyArray:
    start, end = map(as_real, interval)
    return start + (end - start) * as_real(np.linspace(0.0, 1.0, count))


@functools.partial(jax.jit, static_argnums=2)
def _locate(x: Array, axis: Array, is_even: bool) -> tuple[Array, Array]:
    """Return the interval of a place, and its share of that. A solve knows this as a kink."""
    if is_even:
        index = jnp.floor((x - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1)).astype(int)
    else:
        index = jnp.searchsorted(axis, x).astype(int) - 1
    index = jnp.clip(index, 0, len(axis) - 2)
    return index, (x - axis[index]) / (axis[index + 1] - axis[index])


def _stencil(between: str, x: Array, axis: Array, is_even: bool) -> tuple[Array, list[Real]]:
    """Return the first entry of a table that reaches a place, and the weights from there on."""
    if between == "nearest":
        return jnp.searchsorted((axis[1:] + axis[:-1]) / 2, x).astype(int), [1.0]
    index, share = _locate(x, axis, is_even)
    rest = 1 - share
    if between == "linear":
        return index, [rest, share]
    width = jnp.diff(axis)[index]
    return 2 * index, [
        rest**2 * (1 + 2 * share),
        rest**2 * share * width,
        share**2 * (1 + 2 * rest),
        -(share**2) * rest * width,
    ]


@functools.partial(jax.jit, static_argnums=2)
def _with_slopes(table: Array, axis: Array, dim: int) -> Array:
    """Put after each entry along a dimension the slope of the spline with not-a-knot ends."""
    values = jnp.moveaxis(table, dim, 0)
    h = jnp.diff(axis)[:, None]
    chords = jnp.diff(values.reshape(len(axis), -1), axis=0) / h

    def end_row(h: Array, chords: Array) -> tuple[Array, Array, Array]:
        both = h[0] + h[1]
        return h[1], both, ((h[0] + 2 * both) * h[1] * chords[0] + h[0] ** 2 * chords[1]) / both

    def rows(first: Array, inner: Array, last: Array) -> Array:
        return jnp.concatenate([first[None], inner, last[None]])

    first, last, zero = end_row(h, chords), end_row(h[::-1], chords[::-1]), jnp.zeros_like(h[0])
    below, above = rows(zero, h[1:], last[1]), rows(first[1], h[:-1], zero)
    diagonal = rows(first[0], 2 * (h[:-1] + h[1:]), last[0])
    rhs = rows(first[2], 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:]), last[2])
    slopes = lax.linalg.tridiagonal_solve(below[:, 0], diagonal[:, 0], above[:, 0], rhs)
    paired = jnp.stack([values, slopes.reshape(values.shape)], 1)
    return jnp.moveaxis(paired.reshape(-1, *values.shape[1:]), 0, dim)
