"""Give the arrays of a batch their dimensions and coordinates."""

from collections.abc import Mapping

import numpy as np

from .._model.status import has_values
from .layout import INDICES, Layout
from .names import own_dims
from .result import Variable

Group = dict[str, Variable]


def batch_dims(axes: int) -> tuple[str, ...]:
    return ("member",) if axes == 1 else own_dims("member", axes)


def labelled(
    arrays: Mapping[str, np.ndarray],
    status: np.ndarray,
    layout: Layout | None,
    sizes: dict[str, int],
) -> tuple[Group, Group]:
    """Return variables and coordinates, with the arrays' first axis unfolded into `sizes`.

    The layout's coordinates are axes too, unless they differ between the members.
    """
    outer, shape = tuple(sizes), tuple(sizes.values())
    arrays, solved = dict(arrays), np.asarray(has_values(status))
    coordinates, inner = {}, {}
    dim_of = {name: layout.dim_of(name) for name in ("t", *layout.axes)} if layout else {}
    for name, dim in dim_of.items():
        if name not in arrays:  # the command's --reduce keeps t alone
            continue
        values = arrays.pop(name)
        if (values[solved] == values[solved.argmax()]).all():
            inner[dim], coordinates[name] = dim, Variable((dim,), values[solved.argmax()])
        else:
            inner[dim] = INDICES[dim]
            coordinates[name] = Variable((*outer, inner[dim]), values.reshape(*shape, -1))
    variables = {}
    for name, values in arrays.items():
        count = values.ndim - 1
        dims = own_dims(name, count)
        if layout:
            dims = tuple(inner.get(dim, dim) for dim in layout.dims[:count])
        variables[name] = Variable((*outer, *dims), values.reshape(shape + values.shape[1:]))
    return variables, coordinates
