"""The one compiled program of a fit: search for the minimum, and assess it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NoReturn

import jax
from jax import Array

from .._display.progress import progress_bar
from .._jax.interrupts import interruptible
from .._jax.shapes import PyTree
from .._jax.top_level import TopLevelJit
from .._jax.tracing import with_plain_promotion
from .objective import Limits, Objective
from .parameters import Box, Flattening
from .uncertainty import Assessment, assess

if TYPE_CHECKING:
    from optax import GradientTransformation

_tickets: Iterator[int] = itertools.count()
_listeners: dict[int, Callable[..., None]] = {}


@dataclasses.dataclass(frozen=True)
class Minimiser:
    """What is static in a search.

    Attributes:
        absolute_sigma: whether the weights give the size of the noise, and not just its shape.
        progress: whether to show the loss. A program that does cannot be kept on disk.
        batched: whether the starts, and whether the data, have a leading axis.
        optax: an optimizer and the tree that it sees, or None for Levenberg–Marquardt.
    """

    absolute_sigma: bool
    progress: bool
    batched: tuple[bool, bool] = (False, False)
    optax: tuple["GradientTransformation", Flattening] | None = None


def _tell(ticket: Array, loss: Array) -> None:
    if listener := _listeners.get(int(ticket)):
        listener(1, loss=float(loss))


@functools.partial(TopLevelJit, static_argnames="minimiser")
@with_plain_promotion
@jax.default_matmul_precision("highest")
def _run(objective: Objective, limits: Limits, ticket: Array, minimiser: Minimiser) -> Assessment:
    def report(loss: Array) -> None:
        if minimiser.progress:
            jax.debug.callback(_tell, ticket, loss)

    def one(objective: Objective) -> Assessment:
        if minimiser.optax is None:
            from .levenberg_marquardt import search

            found = search(objective, limits, report)
        else:
            from . import descent

            found = descent.search(objective, limits, report, *minimiser.optax)
        return assess(objective, found, minimiser.absolute_sigma)

    objective = _not_differentiable(objective)
    if not any(minimiser.batched):
        return one(objective)
    starts, data = (0 if batched else None for batched in minimiser.batched)
    box = Box(None, None, starts, None)  # type: ignore[arg-type]
    axes = Objective(None, None, box, None, starts, data, data, None)  # type: ignore[arg-type]
    return jax.vmap(one, (axes,))(objective)


@jax.custom_jvp
def _not_differentiable(objective: Objective) -> Objective:
    return objective


@_not_differentiable.defjvp
def _refuse_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise ValueError("a fit cannot be differentiated; wrap its inputs in jax.lax.stop_gradient")


def minimise(objective: Objective, limits: Limits, minimiser: Minimiser) -> Assessment:
    ticket = next(_tickets)
    with (
        progress_bar(minimiser.progress, None, "steps") as _listeners[ticket],
        interruptible() as flag,
    ):
        try:
            limits = limits._replace(interrupt=flag)
            return jax.block_until_ready(_run(objective, limits, ticket, minimiser))
        finally:
            del _listeners[ticket]
