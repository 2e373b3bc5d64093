"""The rows of nodes 0 and 1 at an end whose condition involves the flux.

Node 0 is an unknown. Its row is whatever makes the rows of nodes 0, 1 and 2, summed with
`QUADRATURE`, equal the interior's flux between nodes 2 and 3 less the flux through the wall.
So with constant p that quadrature of u changes only by what passes the ends.

Everything is written for the left end. Arrays are [time, node, lane].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import one_kernel
from ..._jax.lanes import combine
from ..._jax.shapes import Float
from .stencils import Coefficients, convection_row, diffusion_row_1, part

QUADRATURE = np.array([3 / 8, 7 / 6, 23 / 24])
"""Gregory's fourth-order weights beside an end, in cell widths. All others are 1."""

_NODES = np.eye(6)
_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1, 0])
_CARRIED_PAST_NODE_2 = np.array([0, -1, 7, 7, -1, 0]) / 12
_CONVECTION_1, _CONVECTION_2 = (convection_row(node, wide=True) for node in (1, 2))
_CONVECTION_0 = (
    _CARRIED_PAST_NODE_2 - _NODES[0] - QUADRATURE[1:] @ [_CONVECTION_1, _CONVECTION_2]
) / QUADRATURE[0]
_TO_WALL = (3, -3, 1)  # extrapolates from nodes 1, 2 and 3
_WALL_SLOPE = np.array([-25, 48, -36, 16, -3, 0]) / 12

# Each pair is where a correction starts and where it is complete.
_COARSE_PECLET = (2.0, 3.0)
_ROUGH_PECLET = (0.25, 0.5)
_ROUGH_CONTRAST = (2.0, 3.0)


class WallCondition(NamedTuple):
    """on_u · u − on_flux · q u_x / h = the end's value, with x pointing into the domain."""

    on_u: Array
    on_flux: Array


class WallRows(NamedTuple):
    """mass · (memory(u) − s) + outer · u = gain · value at node 0, and the row of node 1."""

    outer: Float[Array, "time 6 lane"]
    inner: Float[Array, "time 6 lane"]
    mass: Float[Array, "time 1 lane"]
    gain: Float[Array, "time 1 lane"]


def _ramp(value: Array, start: float, end: float) -> Array:
    share = jnp.clip((value - start) / (end - start), 0.0, 1.0)
    return share**2 * (3 - 2 * share)


def _on_mode(row: np.ndarray, ratio: Array) -> Array:
    """Apply a row to u_i = ratio^i."""
    return combine(row[:5].tolist(), [ratio**i for i in range(5)])


def _steady_modes(peclet: Array) -> tuple[Array, Array, Array]:
    """Return the ratios, going upstream, of the three interior modes that carry no flux.

    They are the roots of (P+1) r³ − (7P+15) r² − (7P−15) r + P − 1. Past P = 1 the first is a
    sawtooth, which nears −1. The second is the boundary layer, and the third exceeds 1.
    """
    centre = (7 * peclet + 15) / (3 * (peclet + 1))
    linear, constant = (15 - 7 * peclet) / (peclet + 1), (peclet - 1) / (peclet + 1)
    radius = jnp.sqrt(centre**2 - linear / 3)
    angle = jnp.arccos((centre**3 - (centre * linear + constant) / 2) / radius**3) / 3
    sawtooth, layer, large = (
        centre + 2 * radius * jnp.cos(angle + turn * 2 * np.pi / 3) for turn in (1, 2, 0)
    )
    return sawtooth, layer, large


@one_kernel
def _sawtooth_filters(peclet: Array) -> tuple[Array, Array]:
    """Return the multiples of Δ⁴u to add to h u_x at node 1 and to h u_x at the wall.

    Central convection carries a sawtooth upstream, and on a coarse grid it hardly decays. Ends
    that emit it and reflect it would feed a mode that grows. So at an outflow, node 1 is made
    to accept the boundary layer alone. At an inflow it takes the narrow, stable stencil, and
    the wall's slope is made blind to a steady sawtooth.
    """
    coarse = _ramp(abs(peclet), *_COARSE_PECLET)
    size = jnp.maximum(abs(peclet), _COARSE_PECLET[0])
    sawtooth, layer, large = _steady_modes(size)
    narrowing = -coarse / 12

    def row_1(ratio: Array, direction: int, added: Array | float) -> Array:
        slope = _on_mode(_CONVECTION_1, ratio) + added * (1 - ratio) ** 4
        return _on_mode(diffusion_row_1(), ratio) / size + direction * slope

    outflow = row_1(layer, -1, 0.0) / (1 - layer) ** 4
    # What reaches an inflow is the sawtooth, with as much of the third mode as node 1 asks for.
    ratios = (1 / sawtooth, 1 / large)
    amounts = (row_1(ratios[1], 1, narrowing), -row_1(ratios[0], 1, narrowing))
    slope, fourth = (
        combine(amounts, [_on_mode(row, ratio) for ratio in ratios])
        for row in (_WALL_SLOPE, _FOURTH_DIFFERENCE)
    )
    inflow = peclet > 0
    return jnp.where(inflow, narrowing, coarse * outflow), jnp.where(inflow, -slope / fourth, 0.0)


def wall_rows(coefficients: Coefficients, condition: WallCondition, singular: Array) -> WallRows:
    """Return the rows over nodes 0 … 5. A `singular` wall gets its condition and no equation."""
    conductance = part(coefficients.conductance, 0, 1)
    drift, next_drift = (part(coefficients.drift, node, node + 1) for node in (0, 1))
    sign = jnp.sign(jnp.where(condition.on_flux == 0, condition.on_u, condition.on_flux))
    on_u, on_flux = (sign * factor for factor in condition)

    at_node_1, at_wall = _sawtooth_filters(next_drift / conductance)
    damping = at_node_1 * next_drift * _FOURTH_DIFFERENCE[:, None]
    wall_flux = coefficients.wall_flux()
    passed = coefficients.flux_past_node_2() + wall_flux
    inside = [coefficients.diffusion(1, wide=True) + damping, coefficients.diffusion(2, wide=True)]
    equation = (
        (passed - combine(QUADRATURE[1:].tolist(), inside)) / float(QUADRATURE[0])
        + drift * _CONVECTION_0[:, None]
        + part(coefficients.reaction, 0, 1) * _NODES[0, :, None]
    )

    # The flow brings in intake · u, which is nothing at a wall whose total flux is given. Where
    # it outruns diffusion, the equation would extrapolate upstream, so it yields to the condition.
    holds_u = on_flux == 0
    intake = jnp.where(holds_u, 0.0, drift - on_u / jnp.where(holds_u, 1.0, on_flux))
    yielded = _ramp(intake / conductance, *_COARSE_PECLET)
    mass = jnp.where(singular, 0.0, float(QUADRATURE[0]) * on_flux * (1 - yielded))
    filtered = wall_flux + yielded * at_wall * conductance * _FOURTH_DIFFERENCE[:, None]
    outer = mass * equation - on_flux * filtered

    # Such an inflow is unstable too if its row reaches across a jump in q, and so a kink in u.
    # There it takes the row of a mirrored node, which is monotone and stays within one cell.
    cells = part(coefficients.conductance, 0, 4)
    least, most = cells.min(1, keepdims=True), cells.max(1, keepdims=True)
    rough = _ramp(most / least, *_ROUGH_CONTRAST) * _ramp(intake / least, *_ROUGH_PECLET)
    rough = jnp.where(singular, 0.0, rough)
    half_cell = on_flux / (2 + abs(drift) / conductance)
    mirrored = 2 * conductance * (_NODES[0] - _NODES[1])[:, None]
    mirrored += part(coefficients.reaction, 0, 1) * _NODES[0, :, None]
    mass += rough * (half_cell - mass)
    outer += rough * (half_cell * mirrored - outer)

    # Any scale gives the same solution. This one keeps the row as large as its neighbours.
    scale = lax.stop_gradient(1 / (on_flux + jnp.maximum(on_u, 0) / conductance))
    scale /= float(QUADRATURE[0])
    outer = scale * (outer + on_u * _NODES[0, :, None])
    inner = coefficients.rows(range(1, 2), wide=True)[:, 0] + damping
    return WallRows(outer, inner, scale * mass, scale * sign)


def held_wall_flux(coefficients: Coefficients, wide: bool) -> Float[Array, "time 6 lane"]:
    """Return q u_x / h at a wall where u is given, over nodes 0 … 5.

    It is what balances the rows of the first nodes, with the wall's own extrapolated from them. So
    its integral over time misses nothing of a start that is too quick for the grid.
    """
    slopes = [convection_row(node, wide=wide)[:, None] for node in (1, 2, 3)]
    carried = (_CARRIED_PAST_NODE_2 - _NODES[0])[:, None] - combine(QUADRATURE[1:], slopes[:2])
    drifts = [part(coefficients.drift, node, node + 1) for node in (1, 2, 3)]
    diffusions = [coefficients.diffusion(node, wide=wide) for node in (1, 2, 3)]
    rows = [
        own + drift * slope for own, drift, slope in zip(diffusions, drifts, slopes, strict=True)
    ]
    at_wall = float(QUADRATURE[0]) * combine(_TO_WALL, rows) - combine(_TO_WALL, drifts) * carried
    return (
        at_wall + combine(QUADRATURE[1:].tolist(), diffusions[:2]) - coefficients.flux_past_node_2()
    )
