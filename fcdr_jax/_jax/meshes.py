"""Work within a mesh of devices that the caller has chosen."""

import contextlib
from collections.abc import Callable, Sequence

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .opaque import Arrays
from .shapes import PyTree


def mesh_of(tree: PyTree) -> jax.sharding.AbstractMesh:
    """Return the mesh that is set, or else one that an array's type names. It may be empty."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def outside_any_mesh() -> contextlib.AbstractContextManager[object]:
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


def on_each_device(
    function: Callable[[Arrays], Arrays],
    arrays: Arrays,
    split: Sequence[int],
    names: str | tuple[str, ...],
) -> Arrays:
    """Call a function on each device's part of some arrays, and on the whole of the others.

    The first axis of those that are `split`, and of the results, is sharded over the axes of an
    explicit mesh with these `names`, if there are any.
    """
    mesh, members = mesh_of(arrays), PartitionSpec(names)
    specs = [members if index in split else PartitionSpec() for index in range(len(arrays))]
    with jax.sharding.use_abstract_mesh(mesh):
        arrays = jax.sharding.reshard(list(arrays), [NamedSharding(mesh, spec) for spec in specs])
        each = jax.shard_map(function, in_specs=(specs,), out_specs=members, check_vma=False)
        return list(each(arrays))
