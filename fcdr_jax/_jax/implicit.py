"""Give a value that an iteration found the derivatives of the equation that it solves.

`jax.custom_jvp` and `lax.custom_root` would be shorter, but within a scan JAX drops their rules
on the way to a second derivative. A primitive keeps its rule to any order, and compiles to nothing.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.tree_util import Partial

from .program import AxisData, evaluate, trace_tree
from .shapes import PyTree
from .tracing import with_plain_promotion

T = TypeVar("T")
Residual = Callable[[PyTree, Array], Array]
Inverse = Callable[[PyTree, Array, Array], Array]

_root = core.Primitive("implicit_root")


def as_pytree(function: Callable[[Array], T], like: Array) -> Callable[[Array], T]:
    """Return the function with the arrays that it closes over as leaves."""
    program, structure = trace_tree(function, like)
    jaxpr = program.jaxpr

    def run(numbers: list[Array], argument: Array) -> T:
        return structure.unflatten(evaluate(jaxpr, *numbers, argument))

    return Partial(run, list(program.closed_over))


def implicit_root(
    root: Array,
    residual: Residual,
    solve: Inverse,
    data: PyTree,
) -> Array:
    """Return the root of residual(data, ·), as a differentiable function of `data`.

    solve(data, root, b) applies the inverse of −∂residual/∂root to b. Neither function may close
    over a traced value.
    """
    leaves, structure = jax.tree.flatten(data)
    return _root.bind(
        jax.lax.stop_gradient(root),
        *leaves,
        residual=lambda leaves, root: residual(jax.tree.unflatten(structure, leaves), root),
        solve=lambda leaves, root, b: solve(jax.tree.unflatten(structure, leaves), root, b),
    )


@with_plain_promotion
def _differentiate(
    primals: PyTree, tangents: PyTree, *, residual: Residual, solve: Inverse
) -> tuple[Array, Array]:
    root, leaves = _root.bind(*primals, residual=residual, solve=solve), list(primals[1:])
    moving = {i: dot for i, dot in enumerate(tangents[1:]) if not isinstance(dot, ad.Zero)}

    def at_root(moved: dict[int, Array]) -> Array:
        return residual([moved.get(i, leaf) for i, leaf in enumerate(leaves)], root)

    change = jax.jvp(at_root, ({i: leaves[i] for i in moving},), (moving,))[1]
    return root, solve(leaves, root, change)


def _batch(
    axis: AxisData,
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    residual: Residual,
    solve: Inverse,
) -> tuple[Array, int | None]:
    if all(place is None for place in axes):
        return _root.bind(*arguments, residual=residual, solve=solve), None
    root = _root.bind(
        batching.bdim_at_front(arguments[0], axes[0], axis.size),
        *arguments[1:],
        residual=jax.vmap(residual, (list(axes[1:]), 0)),
        solve=jax.vmap(solve, (list(axes[1:]), 0, 0)),
    )
    return root, 0


_root.def_impl(lambda root, *_, **__: root)
_root.def_abstract_eval(lambda root, *_, **__: root)
mlir.register_lowering(_root, lambda context, root, *_, **__: [root])
ad.primitive_jvps[_root] = _differentiate
batching.fancy_primitive_batchers[_root] = _batch
