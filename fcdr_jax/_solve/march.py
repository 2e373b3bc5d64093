"""March a request whose leaves have a lane axis, on its named grid or to its tolerance."""

from .._jax.lanes import over_lanes
from .named import march_on_named_grid
from .request import Request
from .solution import Marched
from .tolerance.march import march_to_tolerance


def march(request: Request) -> Marched:
    if request.tolerance is None:
        return march_on_named_grid(request)
    # Each member takes its own steps, so lanes would gain nothing.
    return over_lanes(march_to_tolerance, request)
