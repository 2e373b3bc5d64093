"""A loop of traced length that reverse mode can differentiate, in bounded memory.

It keeps a few states and recomputes the others, by the binomial schedule of Griewank and Walther
(ACM Transactions on Mathematical Software 26, 2000). Up to 64 steps are each run once more, up to
2,080 at most twice, and up to 45,760 three times. A huge state gets fewer slots.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .opaque import Arrays, Rules, call, replaced

_MOST_SLOTS, _FEWEST_SLOTS, _BYTES_OF_SLOTS, _MOST_REPEATS = 64, 12, 1e9, 12
# How many steps can be reversed with so many slots, running none more than so many times.
_REVERSIBLE = np.array(
    [
        [min(math.comb(s + r, r), 2**30) for r in range(_MOST_REPEATS + 1)]
        for s in range(_MOST_SLOTS)
    ],
    np.int32,
)

Step = Callable[[Arrays, Array, Arrays], tuple[Arrays, Array, Array]]


def accumulate(
    step: Callable[[Array, Any], tuple[Any, Array, Array]], count: Array, state: Any, rows: int
) -> Array:
    """Run `state, row, values = step(n, state)` for n < count, and add the values up by row.

    `row` may be a vector of distinct rows, and then `values` has one entry for each.
    """
    leaves, structure = jax.tree.flatten(state)

    def flat_step(n: Array, *leaves: Array) -> Any:
        state, row, values = step(n, jax.tree.unflatten(structure, leaves))
        return row, values, *jax.tree.leaves(state)

    traced = jax.make_jaxpr(flat_step)(count, *leaves)
    jaxpr, size, (row_type, value_type, *_) = traced.jaxpr, len(leaves), traced.out_avals
    total = jax.ShapeDtypeStruct((rows, *value_type.shape[row_type.ndim :]), value_type.dtype)

    def pure_step(consts: Arrays, n: Array, state: Arrays) -> tuple[Arrays, Array, Array]:
        row, values, *state = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, consts))(n, *state)
        return state, row, values

    def forward(arguments: Arrays) -> Arrays:
        def body(n: Array, carry: Any) -> Any:
            state, row, values = pure_step(arguments[1 + size :], n, carry[0])
            return state, carry[1].at[row].add(values, unique_indices=True)

        start = (list(arguments[1 : 1 + size]), jnp.zeros_like(total))
        return [lax.fori_loop(jnp.zeros_like(arguments[0]), arguments[0], body, start)[1]]

    def pullback(arguments: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        moving = [index - 1 - size for index in wanted if index > size]
        count, first, consts = arguments[0], arguments[1 : 1 + size], arguments[1 + size :]
        of_state, of_consts = _reverse(pure_step, count, first, consts, moving, cotangents[0])
        return [*(of_state[index - 1] for index in wanted if index <= size), *of_consts]

    return call(Rules(forward, pullback, [total]), [count, *leaves, *traced.consts])[0]


def _stride(steps: Array, free: Array) -> Array:
    """Return how far to go before keeping a state, with `free` slots for these steps."""
    table = jnp.asarray(_REVERSIBLE)
    repeats = (table[free] < steps).sum()
    stride = jnp.minimum(table[free, repeats - 1], steps - table[free - 1, repeats - 1])
    return jnp.clip(jnp.where(free > 1, stride, steps), 1, steps - 1).astype(steps.dtype)


def _reverse(
    step: Step, count: Array, first: Arrays, consts: Arrays, moving: Sequence[int], of_rows: Array
) -> tuple[Arrays, Arrays]:
    """Return the cotangents of the first state and of the `moving` constants."""
    state_bytes = sum(part.size * part.dtype.itemsize for part in first)
    slots = min(max(int(_BYTES_OF_SLOTS / (state_bytes + 1)), _FEWEST_SLOTS), _MOST_SLOTS)

    def store(stack: Arrays, slot: Array | int, state: Arrays) -> Arrays:
        pairs = zip(stack, state, strict=True)
        return [lax.dynamic_update_index_in_dim(kept, new, slot, 0) for kept, new in pairs]

    def undo_last(carry: Any) -> Any:
        left, kept, of_state, of_consts = carry

        def keep_next(kept: Any) -> Any:
            top, places, stack = kept
            stop = places[top] + _stride(left - places[top], slots - 1 - top)
            state = [part[top] for part in stack]
            state = lax.fori_loop(places[top], stop, lambda n, s: step(consts, n, s)[0], state)
            return top + 1, places.at[top + 1].set(stop), store(stack, top + 1, state)

        def last_step(state: Arrays, values: Arrays) -> Any:
            state, row, emitted = step(replaced(consts, moving, values), left - 1, state)
            return (state, emitted), row

        top, places, stack = lax.while_loop(lambda k: k[1][k[0]] < left - 1, keep_next, kept)
        at = ([part[top] for part in stack], [consts[index] for index in moving])
        _, pull, row = jax.vjp(last_step, *at, has_aux=True)
        of_state, added = pull((of_state, of_rows[row]))
        return left - 1, (top - 1, places, stack), of_state, jax.tree.map(jnp.add, of_consts, added)

    stack = store([jnp.zeros((slots, *part.shape), part.dtype) for part in first], 0, first)
    kept = (jnp.zeros((), int), jnp.zeros(slots, count.dtype), stack)
    zeros = jax.tree.map(jnp.zeros_like, (list(first), [consts[index] for index in moving]))
    start: Any = (count, kept, *zeros)
    return lax.while_loop(lambda carry: carry[0] > 0, undo_last, start)[2:]
