"""The Caputo derivative of a given function, by quadrature on panels that check themselves.

With K(r) = e^(−μr) r^(−λ), and by parts up to a time c shortly before t,

    Γ(1 − λ) D f(t) = (f(c) − f(0)) K(t) − ∫₀ᶜ (f(c) − f(s)) K′(t − s) ds + ∫ᶜᵗ f′(s) K(t − s) ds.

So the past needs only values of f, and may hold kinks, jumps and infinite slopes. Fixed panels
serve an ordinary function. Where they are in doubt, a search halves panels until none is.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from .._analysis.operations import operations
from .._analysis.rounding import rounding_error
from .._analysis.switches import switches_of
from .._jax.branches import any_member
from .._jax.lanes import matmul
from .._jax.shapes import PyTree
from .._jax.staging import Staged, stage
from .._jax.tracing import as_real, epsilon, is_staging, is_traced
from .._model import checks
from .._model.status import AccuracyWarning

_TOLERANCE = 1e-10  # as a share of the sum of the terms' sizes
_NOISE = 8  # rounding errors of f that an error estimate may hold, and still count as none
_NARROWEST = 1e-10  # as a share of t: a switch is hunted no further
# An exponential is negligible beyond ±_REACH, and its argument may cross that band unseen.
_REACH = 40.0
_BULGE = 0.02  # how far a parabola passes its extreme sample, as a share of its bend on the panel
_FIXED_EDGES = np.r_[2:29:2, 29, 30] / 32
# The fewest and the most panels of a search.
_TRACED_PANELS, _CONCRETE_PANELS = (16, 512), (32, 4096)


class _Rule(NamedTuple):
    """Nodes and weights on (0, 1), and the matrix from values to Legendre coefficients."""

    nodes: np.ndarray
    weights: np.ndarray
    expansion: np.ndarray


def _rule(roots: np.ndarray) -> _Rule:
    expansion = np.linalg.inv(legendre.legvander(roots, len(roots) - 1))
    return _Rule((roots + 1) / 2, expansion[0], expansion)


# Lobatto's nodes leave no gap at an edge. Gauss's avoid t, where f may have a kink.
_LOBATTO = _rule(np.r_[-1, np.sort(legendre.Legendre.basis(16).deriv().roots().real), 1])
_GAUSS = _rule(legendre.leggauss(16)[0])
# The tanh-sinh rule on (0, 1), which is indifferent to a power law at 0.
_STEP = 1 / 10
_GRID = _STEP * np.arange(-30, 31)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = _STEP * np.pi * np.cosh(_GRID) * _NODES * _NODES[::-1]


def derivative(function: Callable[[Array], ArrayLike]) -> Callable[[Array], Array]:
    return jax.grad(lambda argument: as_real(jnp.asarray(function(argument))))


def _tail(rule: _Rule, values: Array) -> Array:
    """Return the last Legendre coefficients, which unlike a difference of sums cannot cancel."""
    return abs(matmul(as_real(rule.expansion[-2:]), values)).sum()


def _switches(function: Staged, t: Array) -> tuple[Array, ...]:
    """Return the sides of the sharp switches, the distances to them, and the smooth ones' levels.

    A pulse between two samples leaves no trace in f, but its switches change sides there.
    """
    found = [switch for step in operations(function, t)[1] for switch in switches_of(step)]
    sharp = [switch for switch in found if switch.kind != "smooth"]
    if len(sharp) == 1 and sharp[0].jumps and sharp[0].side.dtype != bool:
        sharp = []  # a lone rounding makes no pulse, and mostly wraps a periodic function
    columns = (
        [switch.side for switch in sharp],
        [abs(switch.level) for switch in sharp],
        [switch.level for switch in found if switch.kind == "smooth"],
    )
    return tuple(jnp.hstack([jnp.zeros(0), *map(jnp.ravel, own)], t.dtype) for own in columns)


class _Part(NamedTuple):
    """A part of Γ(2 − λ) D f, the sum of its terms' sizes, and its error beyond rounding."""

    value: Array
    size: Array
    error: Array

    @property
    def in_doubt(self) -> Array:
        return self.error > max(_TOLERANCE, 100 * epsilon()) * self.size


def _total(*parts: _Part) -> _Part:
    return jax.tree.map(lambda *terms: jnp.hstack(terms).sum(), *parts)


class _Integral(NamedTuple):
    function: Staged
    t: Array
    order: Array
    mu: Array
    noise: Array

    @property
    def narrowest(self) -> Array:
        return max(_NARROWEST, 100 * epsilon()) * self.t

    def kernel(self, lag: Array) -> Array:
        return (1 - self.order) * jnp.exp(-self.mu * lag) * lag**-self.order

    def hides_a_feature(self, times: Array) -> Array:
        """Whether f switches among these rising times, or it or the kernel may spike between."""
        sides, distances, smooth = jax.vmap(functools.partial(_switches, self.function))(times)
        span = times[-1] - times[0]
        shares = ((times - times[0]) / span)[:, None]

        def extent(values: Array) -> tuple[Array, Array]:
            chord = values[:1] + shares * (values[-1:] - values[:1])
            bulge = _BULGE * abs(values - chord).max(0)
            return values.min(0) - bulge, values.max(0) + bulge

        low, high = extent(distances)
        # A kink on an edge leaves the value right, but not its derivatives.
        switched = jnp.hstack([(sides != sides[0]).any(0), (low <= 0) & (low < high)])
        low, high = extent(smooth)
        spiked = (low < _REACH) & (high > -_REACH) & (high - low > _REACH)
        fades = (self.mu * span > _REACH) & (self.mu * (self.t - times[-1]) < _REACH)
        return (jnp.hstack([switched, spiked, False]).any() & (span > 2 * self.narrowest)) | fades

    def _past(self, cut: Array, times: Array) -> tuple[Array, Array]:
        """Return the integrand before the cut, and its rounding error."""
        lag, values = self.t - times, jax.vmap(self.function)(times)
        weight = self.kernel(lag) * (self.mu + self.order / lag)
        noise = _NOISE * (self.noise + epsilon() * abs(values))
        return (self.function(cut) - values) * weight, noise * weight

    def _part(self, value: Array, size: Array, error: Array, times: Array) -> _Part:
        error = jnp.where(self.hides_a_feature(times), jnp.inf, jnp.maximum(error, 0))
        return _Part(value, *lax.stop_gradient((size, error)))

    def start(self, cut: Array) -> _Part:
        value = (self.function(cut) - self.function(jnp.zeros(()))) * self.kernel(self.t)
        return _Part(value, abs(lax.stop_gradient(value)), jnp.zeros(()))

    def first_panel(self, cut: Array, end: Array) -> _Part:
        times, weights = end * as_real(_NODES), end * as_real(_WEIGHTS)
        terms, noise = (weights * part for part in self._past(cut, times))
        # Every other node makes the rule of twice the step.
        error = abs(terms[::2].sum() - terms[1::2].sum()) - noise.sum()
        return self._part(terms.sum(), abs(terms).sum(), error, jnp.hstack([times, end]))

    def panel(self, cut: Array, start: Array, end: Array) -> _Part:
        times = start + (end - start) * as_real(_LOBATTO.nodes)
        values, noise = ((end - start) * part for part in self._past(cut, times))
        terms = as_real(_LOBATTO.weights) * values
        return self._part(
            terms.sum(), abs(terms).sum(), _tail(_LOBATTO, values) - noise.max(), times
        )

    def panels(self, cut: Array, starts: Array, ends: Array) -> _Part:
        return jax.vmap(self.panel, (None, 0, 0))(cut, starts, ends)

    def last_panel(self, cut: Array) -> _Part:
        """Integrate the infinite kernel exactly against a polynomial through the slopes."""
        width = self.t - cut
        lag = width * as_real(_GAUSS.nodes)
        slopes = jax.vmap(derivative(self.function))(self.t - lag)
        values = jnp.exp(-self.mu * lag) * slopes
        # (1 − λ) ∫₀¹ r^(−λ) P_k(2r − 1) dr
        k = as_real(np.arange(1, len(lag)))
        moments = jnp.cumprod(jnp.hstack([1.0, (1 - self.order - k) / (1 - self.order + k)]))
        scale = width ** (1 - self.order)
        terms = scale * matmul(moments, as_real(_GAUSS.expansion)) * values
        # A jump, or a kink beyond the outermost node, shows only in the values of f.
        rise = self.function(self.t) - self.function(cut)
        missed = abs(rise / width - (as_real(_GAUSS.weights) * slopes).sum())
        error = scale * (_tail(_GAUSS, values) + missed - _NOISE * self.noise / width)
        times = jnp.hstack([cut, self.t - lag[::-1], self.t - self.narrowest / 4])
        return self._part(terms.sum(), abs(terms).sum(), error, times)


def _on_fixed_panels(integral: _Integral) -> _Part:
    edges = integral.t * as_real(_FIXED_EDGES)
    cut = edges[-1]
    return _total(
        integral.start(cut),
        integral.first_panel(cut, edges[0]),
        integral.panels(cut, edges[:-1], edges[1:]),
        integral.last_panel(cut),
    )


def _find_cut(integral: _Integral) -> tuple[Array, _Part]:
    """Halve the last panel until it is sure. Return where it starts, and its part."""

    def unfinished(state: tuple[Array, _Part]) -> Array:
        width, part = state
        return part.in_doubt & (width > integral.narrowest)

    def halve(state: tuple[Array, _Part]) -> tuple[Array, _Part]:
        width = state[0] / 2
        return width, integral.last_panel(integral.t - width)

    width, part = lax.while_loop(unfinished, halve, (integral.t / 8, _unknown()))
    return integral.t - width, part


def _unknown() -> _Part:
    return _Part(*jnp.array([0.0, 0.0, jnp.inf]))


class _Search(NamedTuple):
    """The panels that were found, of which the spare ones are empty, and the sum on them."""

    cut: Array
    starts: Array
    ends: Array
    value: Array
    in_doubt: Array


def _search(integral: _Integral, least: int, most: int) -> _Search:
    """Halve the worst panel until the sum is sure. No derivative may pass through this."""
    cut, last = _find_cut(integral)

    def in_doubt(parts: _Part) -> Array:
        total = _total(parts)
        return total._replace(size=total.size + last.size).in_doubt

    def unfinished(state: PyTree) -> Array:
        count, (_, _, parts) = state
        return (count < most) & in_doubt(parts)

    def halve(state: PyTree) -> PyTree:
        count, table = state
        starts, ends, parts = table
        worst = parts.error.argmax()
        edges = jnp.stack([starts[worst], (starts[worst] + ends[worst]) / 2, ends[worst]])
        parts = integral.panels(cut, edges[:-1], edges[1:])
        too_wide = jnp.diff(edges) > integral.t / least
        rows = (
            edges[:-1],
            edges[1:],
            parts._replace(error=jnp.where(too_wide, jnp.inf, parts.error)),
        )
        slots = jnp.stack([worst, count])
        return count + 1, jax.tree.map(lambda old, new: old.at[slots].set(new), table, rows)

    whole = jnp.zeros(()), cut, _unknown()
    table = jax.tree.map(lambda first: jnp.pad(first[None], (0, most - 1)), whole)
    _, (starts, ends, parts) = lax.while_loop(unfinished, halve, (1, table))
    total = _total(integral.start(cut), parts, last)
    return _Search(cut, starts, ends, total.value, total.in_doubt)


def _integral(function: Staged, t: Array, order: Array, mu: Array) -> _Integral:
    underflow = jnp.finfo(t.dtype).tiny / epsilon()
    noise = rounding_error(*lax.stop_gradient((function, t))) + underflow
    return _Integral(function, t, order, mu, noise)


@jax.jit
def _caputo_or_nan(function: Staged, t: Array, order: Array, mu: Array) -> Array:
    integral = _integral(function, t, order, mu)
    fixed = _on_fixed_panels(integral)

    # Without the checkpoint, a gradient would hold room for the search even when it is skipped.
    @jax.checkpoint
    def search(integral: _Integral) -> Array:
        cut, starts, ends, _, in_doubt = _search(lax.stop_gradient(integral), *_TRACED_PANELS)
        # Summed again on the panels found, so that derivatives pass.
        parts = integral.start(cut), integral.panels(cut, starts, ends), integral.last_panel(cut)
        value = _total(*parts).value
        return value * jnp.where(in_doubt, jnp.nan, 1.0)  # a product spoils derivatives too

    value = lax.cond(any_member(fixed.in_doubt), search, lambda _: fixed.value, integral)
    return value * jnp.exp(-gammaln(2 - order))


@jax.jit
def _caputo_and_doubt(function: Staged, arguments: list[Array]) -> tuple[Array, Array]:
    """A concrete call can afford to search every time, and on many more panels."""

    def at_one_time(scalars: list[Array]) -> tuple[Array, Array]:
        integral = _integral(function, *scalars)
        found = _search(integral, *_CONCRETE_PANELS)
        return found.value * jnp.exp(-gammaln(2 - integral.order)), found.in_doubt

    return lax.map(at_one_time, arguments)


def caputo_derivative(
    function: Callable[[Array], ArrayLike],
    t: ArrayLike,
    order: ArrayLike,
    tempering: ArrayLike = 0.0,
) -> Array:
    """Return D^{λ,μ} of a scalar function of time, at times t > 0.

    That is ∫₀ᵗ f′(s) exp(−μ (t − s)) (t − s)^(−λ) ds / Γ(1 − λ), with λ the `order` and μ the
    `tempering`. Those two and `t` broadcast, and give the shape of the result.

    The function may start like any positive power of t, oscillate, and have kinks, jumps and
    narrow pulses. In float64 the error is about 1e-10 of the size of the integrand, plus what
    the function's own rounding causes. Where that cannot be reached the result is NaN, with an
    `AccuracyWarning` unless it is traced. A traced call gives up sooner. As everywhere in JAX, a
    derivative does not see a jump move.

    Examples:
        The half derivative of t is 2 √(t/π).

        >>> print(fc.caputo_derivative(lambda t: t, jnp.array([1.0, jnp.pi]), 0.5).round(5))
        [1.12838 2.     ]
    """
    t, order = checks.real_array("t", t), checks.real_array("order", order)
    checks.require(lambda t: t > 0, "t must be positive, got {}", t)
    checks.require_order(order)
    return convolved(function, t, order, tempering)


def convolved(
    function: Callable[[Array], ArrayLike], t: ArrayLike, order: ArrayLike, tempering: ArrayLike
) -> Array:
    """The same without the checks. At order 0 the kernel is a plain exponential."""
    arguments = jnp.broadcast_arrays(*map(as_real, (t, order, tempering)))
    staged = stage(lambda time: as_real(jnp.asarray(function(time))).reshape(()), ())
    if is_traced((staged, arguments)) or is_staging():
        return jnp.vectorize(functools.partial(_caputo_or_nan, staged))(*arguments)

    value, in_doubt = _caputo_and_doubt(staged, [argument.ravel() for argument in arguments])
    failed = np.asarray(in_doubt) | ~np.isfinite(value)
    if failed.any():
        warnings.warn(
            f"caputo_derivative is NaN at t = {arguments[0].ravel()[failed.argmax()]:g}: the "
            "function is not finite on [0, t], jumps at t, or has too many oscillations or kinks. "
            "Split it into simpler terms, and add their derivatives",
            AccuracyWarning,
            stacklevel=2,
        )
    return jnp.where(failed, jnp.nan, value).reshape(arguments[0].shape)
