"""March a request whose leaves have a lane axis, on its named grid or to its tolerance."""

from .attempts import march_to_tolerance
from .named import march_on_named_grid
from .request import Request
from .solution import Marched


def march(request: Request) -> Marched:
    if request.tolerance is None:
        return march_on_named_grid(request)
    return march_to_tolerance(request)
