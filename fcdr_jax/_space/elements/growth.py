"""How fast the parts of a system can make each other grow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.shapes import ByLane, Float
from .direct import pointwise_blocks
from .operator import ElementOperator

_HARMLESS = 1e-3  # of a step's shift
_NODES_CHECKED = 12
# Diffusion can make a stable reaction unstable, so these shares of its fastest rate are tried.
_WAVES = np.r_[0.0, np.geomspace(1e-8, 0.1, 15)]


def _is_inner(operator: ElementOperator) -> np.ndarray:
    """Return whether a node is on no side, as [node, 1]. A wall's terms are no local rates."""
    inner = np.ones(operator.shape[1:], bool)
    for axis, along in enumerate(operator.numberings):
        if not along.periodic:
            inner.swapaxes(0, axis)[[0, inner.shape[axis] // along.degree]] = False
    return inner.reshape(-1, 1)


def growth_beside(operator: ElementOperator, shift: Float[Array, "*node lane"]) -> ByLane:
    """Return the largest ratio, at the last time, of a growth rate to the shift.

    A bound from the entries alone would take a stiff but
    stable coupling for growth, so eigenvalues are found at the nodes where that bound is highest.
    """
    operator, shift = lax.stop_gradient((jax.tree.map(lambda part: part[-1:], operator), shift))
    parts = operator.shape[0]
    inertia = (shift * operator.mass[0]).reshape(
        parts, -1, max(shift.shape[-1], operator.mass.shape[-1])
    )
    per_inertia = jnp.where((inertia > 0) & _is_inner(operator), 1 / inertia, 0.0)
    rates = -pointwise_blocks(operator) * per_inertia[:, None]
    is_own = np.eye(parts, dtype=bool)[..., None, None]
    sizes = jnp.where(is_own, rates, abs(rates))
    bound = jnp.minimum(sizes.sum(0).max(0), sizes.sum(1).max(0))  # Gershgorin's
    if parts == 1:
        return bound.max(0)
    possible = bound.max(0) > _HARMLESS

    def of_lane(rates: Array, bound: Array, damping: Array) -> Array:
        # The highest bound in each run of nodes, so that every region has its turn.
        runs = jnp.pad(bound, (0, -len(bound) % _NODES_CHECKED), "edge").reshape(_NODES_CHECKED, -1)
        nodes = jnp.minimum(runs.argmax(1) + runs.shape[1] * np.arange(len(runs)), len(bound) - 1)
        matrices = jnp.moveaxis(rates[:, :, nodes[: len(bound)]], 2, 0)
        if operator.numberings:
            losses = damping[:, nodes[: len(bound)]].T[..., None] * np.eye(parts)
            matrices = matrices - _WAVES[:, None, None, None] * losses
        return jnp.linalg.eigvals(jnp.nan_to_num(matrices, posinf=0, neginf=0)).real.max()

    def from_eigenvalues() -> Array:
        diffusive = operator.diffusive_diagonal() + jnp.zeros_like(operator.mass)
        damping = diffusive.reshape(parts, -1, diffusive.shape[-1]) * per_inertia
        damping = jnp.broadcast_to(damping, (*damping.shape[:-1], len(possible)))
        return jnp.where(possible, jax.vmap(of_lane, -1)(rates, bound, damping), 0.0)

    return lax.cond(possible.any(), from_eigenvalues, lambda: jnp.zeros(len(possible)))
