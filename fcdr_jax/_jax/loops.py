"""A loop of traced length that reverse mode can differentiate, in bounded memory.

It keeps a few states and recomputes the others, by the binomial schedule of Griewank and Walther
(ACM Transactions on Mathematical Software 26, 2000). Up to 62 steps are each run once more, up to
about 2,000 at most twice, and up to 45,000 three times. A huge state gets fewer slots.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .opaque import Arrays, Rules, call, replaced
from .program import Program, trace
from .shapes import PyTree

_MOST_SLOTS, _FEWEST_SLOTS, _BYTES_OF_SLOTS, _MOST_REPEATS = 64, 12, 1e9, 12
# How many steps can be reversed with so many slots, running none more than so many times.
_REVERSIBLE = np.array(
    [
        [min(math.comb(s + r, r), 2**30) for r in range(_MOST_REPEATS + 1)]
        for s in range(_MOST_SLOTS)
    ],
    np.int32,
)

Step = Callable[[Arrays, Array, Arrays, Arrays | None], tuple[Arrays, Array, Array]]
T = TypeVar("T")


def accumulate(
    step: Callable[[Array, PyTree, PyTree], tuple[PyTree, Array, Array]],
    count: Array,
    state: PyTree,
    rows: int,
) -> tuple[Array, PyTree]:
    """Run `state, row, values = step(n, state, None)` for n < count, and add the values by row.

    Return those sums and the last state.
    `row` may be a vector of distinct rows, and then `values` has one entry for each. A step that
    is being reversed gets the state that it led to in place of None, and so need not search for it
    again. It must treat that as a constant.
    """
    leaves, structure = jax.tree.flatten(state)
    size, width = len(leaves), len(leaves) + 2

    def both_ways(arguments: list[Array]) -> list[Array]:
        n, *both = arguments
        state, after = (jax.tree.unflatten(structure, half) for half in _halves(both))
        afresh = jax.tree.leaves(step(n, state, None))
        return afresh + (jax.tree.leaves(step(n, state, after)) if size else afresh)

    # One trace for both, so that they close over the same arrays.
    traced = trace(both_ways, [count, *leaves, *leaves])
    ways = [traced.returning(own).pruned.jaxpr for own in _halves(range(2 * width))]
    row_type, value_type = traced.result_types[-2:]
    total = jax.ShapeDtypeStruct((rows, *value_type.shape[row_type.ndim :]), value_type.dtype)

    def pure_step(
        consts: Arrays, n: Array, state: Arrays, after: Arrays | None
    ) -> tuple[Arrays, Array, Array]:
        *state, row, values = Program(ways[after is not None], consts)(
            [n, *state, *(after or state)]
        )
        return state, row, values

    def forward(arguments: Arrays) -> Arrays:
        def body(n: Array, carry: PyTree) -> PyTree:
            state, row, values = pure_step(arguments[1 + size :], n, carry[0], None)
            return state, carry[1].at[row].add(values, unique_indices=True)

        start = (list(arguments[1 : 1 + size]), jnp.zeros_like(total))
        last, sums = lax.fori_loop(jnp.zeros_like(arguments[0]), arguments[0], body, start)
        return [sums, *last]

    def pullback(arguments: Arrays, cotangents: Arrays, wanted: Sequence[int]) -> Arrays:
        moving = [index - 1 - size for index in wanted if index > size]
        count, first, consts = arguments[0], arguments[1 : 1 + size], arguments[1 + size :]
        of_state, of_consts = _reverse(pure_step, count, first, consts, moving, cotangents)
        return [*(of_state[index - 1] for index in wanted if index <= size), *of_consts]

    types = [total, *(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)]
    sums, *last = call(Rules(forward, pullback, types), [count, *leaves, *traced.closed_over])
    return sums, jax.tree.unflatten(structure, last)


def _halves(items: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
    return items[: len(items) // 2], items[len(items) // 2 :]


def _stride(steps: Array, free: Array) -> Array:
    """Return how far to go before keeping a state, with `free` slots for these steps."""
    table = jnp.asarray(_REVERSIBLE)
    repeats = (table[free] < steps).sum()
    stride = jnp.minimum(table[free, repeats - 1], steps - table[free - 1, repeats - 1])
    return jnp.clip(jnp.where(free > 1, stride, steps), 1, steps - 1).astype(steps.dtype)


def _reverse(
    step: Step,
    count: Array,
    first: Arrays,
    consts: Arrays,
    moving: Sequence[int],
    of_results: Arrays,
) -> tuple[Arrays, Arrays]:
    """Return the cotangents of the first state and of the `moving` constants."""
    of_rows, *of_last = of_results
    state_bytes = sum(part.size * part.dtype.itemsize for part in first)
    slots = min(max(int(_BYTES_OF_SLOTS / (state_bytes + 1)), _FEWEST_SLOTS), _MOST_SLOTS)

    def store(stack: Arrays, slot: Array | int, state: Arrays) -> Arrays:
        pairs = zip(stack, state, strict=True)
        return [lax.dynamic_update_index_in_dim(kept, new, slot, 0) for kept, new in pairs]

    def undo_last(carry: PyTree) -> PyTree:
        left, kept, after, cotangents = carry

        def keep_next(kept: PyTree) -> PyTree:
            top, places, stack = kept
            stop = places[top] + _stride(left - places[top], slots - 1 - top)
            state = [part[top] for part in stack]
            state = lax.fori_loop(
                places[top], stop, lambda n, s: step(consts, n, s, None)[0], state
            )
            return top + 1, places.at[top + 1].set(stop), store(stack, top + 1, state)

        def last_step(state: Arrays, values: Arrays) -> PyTree:
            state, row, emitted = step(replaced(consts, moving, values), left - 1, state, after)
            return (state, emitted), row

        top, places, stack = lax.while_loop(lambda k: k[1][k[0]] < left - 1, keep_next, kept)
        at = ([part[top] for part in stack], [consts[index] for index in moving])
        _, pull, row = jax.vjp(last_step, *at, has_aux=True)
        of_state, added = pull((cotangents[0], of_rows[row]))
        pulled = of_state, jax.tree.map(jnp.add, cotangents[1], added)
        pulled = jax.tree.map(functools.partial(jnp.where, left > count), cotangents, pulled)
        return left - 1, (top - 1, places, stack), at[0], pulled

    stack = store([jnp.zeros((slots, *part.shape), part.dtype) for part in first], 0, first)
    kept = (jnp.zeros((), int), jnp.zeros(slots, count.dtype), stack)
    cotangents = of_last, [jnp.zeros_like(consts[index]) for index in moving]
    # A step past the end, whose cotangents are dropped, supplies the last state. A loop of its own
    # would compile the step once more.
    start: PyTree = (count + bool(first), kept, list(first), cotangents)
    return lax.while_loop(lambda carry: carry[0] > 0, undo_last, start)[3]
