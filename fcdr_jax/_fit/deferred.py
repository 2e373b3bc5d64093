"""A model whose costly part is traced only when its search has to be compiled.

`fit` traces any other model whole at each call, to learn whether it has compiled the same before.
"""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from .._jax.pytree import pytree, static
from .._jax.shapes import PyTree
from .._jax.staging import Staged, stage
from .objective import Records


@dataclasses.dataclass(frozen=True)
class Deferred:
    """The model finish(prepare(params)), which must give flat predictions.

    `finish` is known by its name, so it must depend on nothing but its argument. `records` says
    in what order the observations were taken.
    """

    prepare: Callable[[PyTree], PyTree]
    finish: Callable[[PyTree], Array]
    records: Records

    def __call__(self, params: PyTree) -> Array:
        return self.finish(self.prepare(params))

    def staged(self, join: Callable[..., PyTree], *shapes: tuple[int, ...]) -> "_StagedDeferred":
        """`join` makes the parameters from arrays of these shapes."""
        structures = []

        def leaves(*arrays: Array) -> list[Array]:
            flat, structure = jax.tree.flatten(self.prepare(join(*arrays)))
            structures.append(structure)
            return flat

        return _StagedDeferred(stage(leaves, *shapes), structures[0], self.finish)


@pytree
@dataclasses.dataclass(frozen=True)
class _StagedDeferred:
    prepare: Staged
    structure: PyTreeDef = static()
    finish: Callable[[PyTree], Array] = static()

    def __call__(self, *arrays: Array) -> Array:
        return self.finish(self.structure.unflatten(self.prepare.plainly(*arrays)))
