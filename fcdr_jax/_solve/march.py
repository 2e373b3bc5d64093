"""March a request whose leaves have a lane axis, on its named grid or to its tolerance."""

import dataclasses

from .._jax.tracing import with_plain_promotion
from .density import with_densities_integrated
from .named import march_on_named_grid
from .readout import Columns
from .request import Request, ToleranceRequest
from .solution import MarchResult, Solution
from .tolerance.attempt import march_to_tolerance


@with_plain_promotion
def as_returned(request: Request, solution: Solution) -> Solution:
    """Give each coordinate its name, and u its axes and parts. The lanes stay last."""
    names, coordinates = request.model.names, solution.x
    shape = [len(x) for x in (coordinates[:1] if request.points.scattered else coordinates)]
    columns, outputs = Columns(request), solution.u
    values = outputs[:, : columns.of_u]
    if (array := request.model.array) is not None:
        values, shape = array.joined(values, 1), list(array.shape)
    by_part = values.reshape(len(outputs), columns.parts, *shape, -1)
    u = by_part[:, 0] if names is None else {n: by_part[:, k] for k, n in enumerate(names)}
    x, y, z = (*coordinates, None, None, None)[:3]
    observed = columns.named(outputs, solution.t, shape)
    return dataclasses.replace(solution, u=u, x=x, y=y, z=z, observed=observed)


def march(request: Request) -> MarchResult:
    ready = with_densities_integrated(request)
    if isinstance(ready, ToleranceRequest):
        marched = march_to_tolerance(ready)
    else:
        marched = march_on_named_grid(ready)
    return marched._replace(solution=as_returned(request, marched.solution))
