"""A call whose lanes take in the axis of every `vmap` around it.

`custom_vmap` has no reverse mode, and under vmap(grad) it would come too late: the function has
by then been split into two passes, joined by a tape that has no lanes. So each call here holds two
forms of one computation. Its *program* is traced for the present shapes, may write or read a tape,
and is what runs. Its *function* takes any number of lanes and needs no tape. Derivatives transform
both, and a `vmap` drops the program and traces the function again on more lanes.
"""

from collections.abc import Callable

import jax
from jax import Array
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef

from ..lanes import lane_count, spread
from ..opaque import Arrays
from ..program import trace
from ..shapes import PyTree
from ..tracing import with_plain_promotion
from .batches import batch
from .call import Call, Lanewise, bind, primitive
from .derivatives import differentiate, in_the_open, transpose

ad.primitive_jvps[primitive] = with_plain_promotion(differentiate)
ad.primitive_transposes[primitive] = with_plain_promotion(transpose)
batching.fancy_primitive_batchers[primitive] = with_plain_promotion(batch)


def folding_vmap(
    function: Callable[[PyTree], PyTree],
    most_lanes: Callable[[PyTree, bool], float],
    sound: Callable[[PyTree], Array],
) -> Callable[[PyTree], PyTree]:
    """Wrap a function of a pytree with lanes, so that `vmap` adds lanes in place of an axis.

    Call the result under `jit`, since it traces the function every time.

    Args:
        function: closes over no traced value, and lets no lane depend on another.
        most_lanes: maps the argument, and whether the function is being differentiated, to how
            many lanes to take at a time. It may read only shapes.
        sound: maps the result to whether each lane succeeded. The others are cut off from their
            inputs, since their NaN cotangents would spoil the gradient of a shared parameter.
    """

    def wrapped(tree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        count = len(leaves)
        results: list[PyTreeDef] = []

        def flat(arguments: Arrays) -> Arrays:
            parts, result = jax.tree.flatten(function(jax.tree.unflatten(structure, arguments)))
            results.append(result)
            return spread(parts, lane_count(arguments))

        def most(arguments: Arrays, differentiated: bool) -> float:
            # Derivatives append their arguments to the original ones.
            original = jax.tree.unflatten(structure, arguments[:count])
            return most_lanes(original, differentiated)

        lanewise = Lanewise(flat, most, lambda _, parts: sound(results[0].unflatten(parts)))
        call = Call(lanewise, trace(lanewise, leaves))
        run = in_the_open if call.program.jaxpr.effects else bind
        parts = run(call, leaves)
        return results[0].unflatten(parts)

    return wrapped
