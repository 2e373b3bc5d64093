"""Where the eigenvalues of a linearised operator may lie, beside the shift of a step.

They are those of the terms at each node, less what diffusion takes from a wave there. A *rate* is
an eigenvalue of −M⁻¹A over the shift, so a positive one is growth, and one of size 1 is the fastest
that the step follows.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.lanes import lane_count, spread
from ..._jax.reductions import largest_of
from ..._jax.shapes import ByLane, Float, Inexact
from ..._jax.vectorising import MANY
from ..._linalg.eigenvalues import POLE, eigenvalue, outermost, times, unstable_angle
from ..._linalg.gauss_jordan import exchange
from ..space import Spectrum
from .direct import pointwise_blocks
from .matrix import ElementMatrix
from .mesh import Mesh
from .operator import ElementOperator

_HARMLESS = 1e-3  # a rate
_NODES_CHECKED = 12
# Diffusion can make a stable reaction unstable, so these shares of its fastest rate are tried.
_WAVES = np.r_[0.0, np.geomspace(1e-8, 0.1, 15)]


def spectrum(
    matrix: ElementMatrix, mesh: Mesh, shift: Float[Array, "*node lane"], steepness: ByLane
) -> Spectrum:
    """Look at the last time of a matrix."""
    last = jax.tree.map(lambda part: part[-1:], matrix)
    angle, crossing = _transport(last, mesh, shift if shift.ndim == 1 else shift.min(0))
    rates, losses = _rates(last, shift)
    blocks, is_own = len(last.links.blocks), np.eye(len(rates), dtype=bool)[..., None, None]

    def worst(values: Array) -> ByLane:
        return largest_of(values.reshape(-1, values.shape[-1] // blocks), 0)

    bound = _disc(jnp.where(is_own, rates, abs(rates)))  # Gershgorin's
    fastest = worst(_disc(abs(rates))) + crossing
    if last.shape[0] == 1:
        return Spectrum(worst(bound), matrix.outgrows(shift), angle, fastest)

    # The bound would take a stiff but stable coupling for growth, so find the rates themselves.
    feedback, turn = _negative_feedback(jnp.where(is_own, 0.0, rates)), unstable_angle(steepness)
    turn = jnp.tile(turn, blocks) if len(turn) > 1 else turn
    possible = (largest_of(bound, 0) > _HARMLESS) | ((turn > 0) & (feedback > _HARMLESS))

    def find() -> Array:
        matrices = _suspects(rates, losses if last.numberings else None, bound)
        return jnp.where(possible, _unstable_rates(matrices, jnp.exp(-1j * turn)), 0)

    blank = jax.eval_shape(find)
    unstable = lax.cond(possible.any(), find, lambda: jnp.zeros_like(blank))
    widest = jnp.where(worst(unstable != 0), np.pi, np.pi / 2)
    angle = jnp.minimum(angle + np.pi * worst(feedback), widest)
    return Spectrum(worst(unstable.real), worst(abs(unstable) > 1), angle, fastest)


def _rates(
    matrix: ElementMatrix, shift: Float[Array, "*node lane"]
) -> tuple[Float[Array, "part part node block_and_lane"], Float[Array, "part node block_and_lane"]]:
    """Return the pointwise rates, and those of diffusion. Only links within a block move them."""

    def of_block(block: ElementOperator) -> tuple[Array, Array]:
        inertia, losses = (
            values.reshape(block.shape[0], -1, values.shape[-1])
            for values in (block.mass, block.diffusive_diagonal() + jnp.zeros_like(block.mass))
        )
        per_inertia = jnp.where((inertia > 0) & _is_inner(block), 1 / inertia, 0.0)
        return -pointwise_blocks(block) * per_inertia[:, None], losses * per_inertia

    shifted = dataclasses.replace(matrix, mass=shift * matrix.mass)
    if matrix.links.is_full:
        return of_block(shifted)
    found = spread(jax.vmap(of_block, out_axes=-2)(shifted.in_blocks()), lane_count(shifted))
    return jax.tree.map(lambda values: values.reshape(*values.shape[:-2], -1), found)


def _is_inner(matrix: ElementOperator) -> np.ndarray:
    """Return whether a node is on no side, as [node, 1]. A wall's terms are no local rates."""
    inner = np.ones(matrix.shape[1:], bool)
    for axis, along in enumerate(matrix.numberings):
        if not along.periodic:
            inner.swapaxes(0, axis)[[0, inner.shape[axis] // along.degree]] = False
    return inner.reshape(-1, 1)


def _disc(sizes: Float[Array, "part part node lane"]) -> Float[Array, "node lane"]:
    if len(sizes) == 1:
        return sizes[0, 0]
    return jnp.minimum(sizes.sum(0).max(0), sizes.sum(1).max(0))


def _negative_feedback(coupling: Float[Array, "part part node lane"]) -> ByLane:
    """Return the rate of the strongest loop of parts whose signs multiply to −1.

    It takes such a loop to ring: a decay chain or an exchange, however fast, does not. The trace of
    a power sums over all the loops of that length, and with magnitudes in place none cancels.
    """
    unit = jnp.maximum(abs(coupling).max((0, 1)), jnp.finfo(coupling.dtype).tiny)
    both = jnp.stack([coupling, abs(coupling)], 2) / unit

    def lengthen(length: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power = times(state[0], both)
        signed, whole = jnp.trace(power)
        return power, jnp.maximum(state[1], jnp.maximum((whole - signed) / 4, 0) ** (1 / length))

    longest = jnp.where(largest_of(coupling < 0), len(both), 0) if len(both) > MANY else len(both)
    strongest = lax.fori_loop(2, longest + 1, lengthen, (both, jnp.zeros_like(unit)))[1]
    return largest_of(strongest * unit, 0)


def _transport(matrix: ElementMatrix, mesh: Mesh, shift: ByLane) -> tuple[ByLane, ByLane]:
    """Return how far a flow turns a rate of size 1, and the rate of crossing a wide element.

    A wave exp(ikx) has the eigenvalue q k² + i p k.
    """
    advection, crossing = jnp.zeros(1), jnp.zeros(1)
    for index, axis in enumerate(mesh.axes):
        lengths = axis.numbering.lay(axis.weights * axis.widths)
        volumes = mesh.lump(lengths.reshape(*[1] * index, *lengths.shape), index)
        widths, widest = axis.numbering.lay(axis.widths), axis.widths.max(0)
        per_volume = jnp.where(volumes > 0, widths / volumes, 0.0)
        q = matrix.conductance[index] * widths * per_volume
        everywhere = tuple(range(q.ndim - 1))
        crossing += largest_of(q, everywhere) / widest**2
        flows = [flow for flow in (matrix.drift[index], matrix.carriage[index]) if flow is not None]
        if flows:
            p = sum(map(abs, flows)) * per_volume
            advection += largest_of(jnp.where(p > 0, p * (p / jnp.maximum(q, 0)), 0.0), everywhere)
            crossing += largest_of(p, everywhere) / widest
    advection /= shift
    return jnp.arccos(2 / (advection + jnp.hypot(advection, 2))), crossing / shift


def _suspects(
    rates: Float[Array, "part part node lane"],
    losses: Float[Array, "part node lane"] | None,
    bound: Float[Array, "node lane"],
) -> Float[Array, "part part matrix lane"]:
    """Return the matrices of the highest bound in each run of nodes, so every region has a turn."""
    if losses is None:
        return rates
    count, lanes = bound.shape
    runs = jnp.pad(bound, ((0, -count % _NODES_CHECKED), (0, 0)), "edge")
    runs = runs.reshape(_NODES_CHECKED, -1, lanes)
    nodes = jnp.minimum(runs.argmax(1) + runs.shape[1] * np.arange(len(runs))[:, None], count - 1)
    rates = jnp.take_along_axis(rates, nodes[None, None], 2)
    losses = jnp.take_along_axis(losses, nodes[None], 1) * np.eye(len(rates))[..., None, None]
    matrices = rates[:, :, None] - _WAVES[:, None, None] * losses[:, :, None]
    return matrices.reshape(*rates.shape[:2], -1, matrices.shape[-1])


def _unstable_rates(
    matrices: Float[Array, "part part matrix lane"], turn: Inexact[Array, " lane"]
) -> Inexact[Array, "matrix lane"]:
    """Return an eigenvalue of each that has a positive real part when turned, or else 0."""
    size = len(matrices)
    identity = np.eye(size)[..., None, None]
    matrices = jnp.nan_to_num(matrices, posinf=0, neginf=0)
    inverse = exchange(POLE * identity - turn * matrices, 0, size)[0]
    vectors, log_radius = outermost(2 * POLE.real * inverse - identity)
    return jnp.where(log_radius > 0, eigenvalue(matrices, vectors), 0)
