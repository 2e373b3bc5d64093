"""Any Optax optimizer, for many parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._jax.shapes import PyTree
from .objective import Limits, Minimum, Objective
from .parameters import Flattening

LBFGS = optax.lbfgs(memory_size=30)
_PATIENCE = 100
_REAL_FALL = 0.75  # the power of the rounding unit by which the loss must fall


class _State(NamedTuple):
    steps: Array
    z: Array
    optimizer: optax.OptState
    best: Array
    least: Array
    idle: Array  # steps since the loss last fell by more than rounding


def search(
    objective: Objective,
    limits: Limits,
    report: Callable[[Array], None],
    optimizer: optax.GradientTransformation,
    flattening: Flattening,
) -> Minimum:
    box = objective.box
    optimizer = optax.with_extra_args_support(optimizer)
    eps = float(jnp.finfo(box.start.dtype).eps)

    @jax.jit
    def loss(tree: PyTree) -> Array:
        value = objective.loss(box.parameters(flattening.split(tree)[0]))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # The optimizer sees the user's own pytree, so that masks and per-leaf rules work.
    z = flattening.join(box.initial(), objective.fixed, like_start=False)
    initial = optimizer.init(z)
    searches_lines = all(optax.tree.get_all_with_path(initial, key) for key in ("value", "grad"))
    evaluate = optax.value_and_grad_from_state(loss) if searches_lines else None
    patience = _PATIENCE // 10 if searches_lines else _PATIENCE

    def step(state: _State) -> _State:
        if evaluate is None:
            value, gradient = jax.value_and_grad(loss)(state.z)
        else:
            value, gradient = evaluate(state.z, state=state.optimizer)
        report(value)
        updates, memory = optimizer.update(
            gradient, state.optimizer, state.z, value=value, grad=gradient, value_fn=loss
        )
        fell = state.least - value > eps**_REAL_FALL * abs(value) + (eps * objective.scale) ** 2
        return _State(
            state.steps + 1,
            optax.apply_updates(state.z, updates),
            memory,
            jnp.where(value < state.least, flattening.split(state.z)[0], state.best),
            jnp.minimum(value, state.least),
            jnp.where(fell, 0, jnp.where(jnp.isfinite(value), state.idle + 1, patience)),
        )

    def unfinished(state: _State) -> Array:
        return limits.allow(state.steps) & (state.idle < patience)

    zero = jnp.zeros((), int)
    start = _State(zero, z, initial, box.initial(), jnp.full((), jnp.inf), zero)
    end = lax.while_loop(unfinished, step, start)
    return Minimum(box.parameters(end.best), end.steps, end.idle >= patience)
