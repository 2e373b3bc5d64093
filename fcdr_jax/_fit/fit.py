"""Check a fit's input, run the search, and shape the result."""

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from .._jax.members import as_members, is_number_list
from .._jax.shapes import PyTree
from .._jax.staging import stage
from .._jax.tracing import as_real, is_traced
from .._model import checks
from .._results.presentable import Origin
from .deferred import Deferred
from .objective import Limits, Objective, Records
from .observations import flattened, real_arrays, weighted_data
from .parameters import Bounds, Box, Flattening
from .result import Fit, shared_figures
from .search import Minimiser, minimise
from .uncertainty import Assessment

if TYPE_CHECKING:
    import optax

_FEW_PARAMETERS = 20
_DEFAULT_STEPS = {"levenberg-marquardt": 300, "optax": 3000}


def _records(shapes: list[tuple[int, ...]]) -> Records:
    """Each array runs in time along its first axis."""
    widths = [math.prod(shape[1:]) for shape in shapes]
    firsts = np.cumsum([0, *widths])
    record = np.concatenate(
        [
            first + np.arange(math.prod(shape)) % width
            for shape, width, first in zip(shapes, widths, firsts, strict=False)
        ]
    )
    return Records.sorted_by(record, np.arange(len(record)))


def _check_start(box: Box, names: tuple[str, ...]) -> None:
    if not is_traced(box):
        start = np.asarray(box.start).reshape(-1, len(names))
        outside = (start < box.low[None]) | (start > box.high[None])
        if outside.any():
            member, index = np.argwhere(outside)[0]
            raise ValueError(
                f"start {names[index]} = {start[member, index]:g} is outside its bounds "
                f"({box.low[index]:g}, {box.high[index]:g}); move it inside"
            )


def fit(
    model: Callable[[PyTree], PyTree],
    start: PyTree,
    observed: PyTree,
    bounds: Bounds = None,
    sigma: PyTree = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    fixed: Collection[str] = (),
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    batch: str | None = None,
    absolute_sigma: bool = True,
    max_steps: int | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise Σ ((model(params) − observed) / sigma)² + penalty(params).

    Args:
        model: maps a pytree of parameters to predictions shaped like `observed`.
        start: the pytree to start from.
        observed: an array, or a pytree of arrays. NaN marks a missing observation. Noise may be
            correlated along the first axis of each.
        bounds: maps a parameter's name to (low, high), where None leaves a side open.
        sigma: the standard deviation of the noise. Without it, the residuals estimate it.
        optimizer: any Optax optimizer. The default is Levenberg–Marquardt for up to 20
            parameters, and L-BFGS for more or with a penalty.
        fixed: names of parameters that keep their starting values.
        penalty: maps the parameters to a number that is added to the sum of squares.
        batch: "starts", "observed" or "both": which have a leading axis of independent fits.
        absolute_sigma: if False, `sigma` gives only the relative sizes of the noise.
        max_steps: 300 by default for Levenberg–Marquardt, and 3000 otherwise.
        progress: whether to show the loss on standard error when the fit takes long.

    Examples:
        >>> t = jnp.linspace(0, 2, 20)
        >>> def model(params):
        ...     return jnp.exp(-params["rate"] * t)
        >>> best = fc.fit(model, {"rate": 1.0}, jnp.exp(-3 * t), bounds={"rate": (0, None)})
        >>> print(best.converged, f"{best.params['rate']:.4f}")
        True 3.0000
    """
    if batch is not None:
        checks.choice("batch", batch, ("starts", "observed", "both"))
    many_starts, many_sets = batch in ("starts", "both"), batch in ("observed", "both")
    observed = real_arrays(observed)
    if many_sets:
        as_members("observed", observed)
    example = start
    if many_starts:
        start, count = as_members("start", start)
        example = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), start)
        if many_sets and count != len(jax.tree.leaves(observed)[0]):
            raise ValueError("with batch='both', start and observed need equally many members")
    flattening = Flattening(example, fixed)
    theta, held = (jax.vmap(flattening.split) if many_starts else flattening.split)(start)
    low, high = map(as_real, flattening.limits(bounds))
    box = Box(low, high, theta)
    _check_start(box, flattening.names)
    shapes = [leaf.shape[many_sets:] for leaf in jax.tree.leaves(observed)]

    def predict(theta: Array, held: Array) -> Array:
        predicted = jax.tree.map(
            jnp.asarray, model(flattening.join(theta, held)), is_leaf=is_number_list
        )
        found = [leaf.shape for leaf in jax.tree.leaves(predicted)]
        if (found, jax.tree.structure(predicted)) != (shapes, jax.tree.structure(observed)):
            raise ValueError(
                f"model returns shapes {found}, but observed has {shapes}; they must match in "
                "structure too. For many data sets, pass batch='observed'"
            )
        return as_real(flattened(predicted))

    def cost(theta: Array, held: Array) -> Array:
        value = jnp.asarray(penalty(flattening.join(theta, held)) if penalty else 0.0)
        if value.ndim:
            raise ValueError(f"penalty must return one number, not shape {value.shape}; sum it")
        return as_real(value)

    arguments = (theta.shape[-1:], held.shape[-1:])
    objective = Objective(
        model.staged(flattening.join, *arguments)
        if isinstance(model, Deferred)
        else stage(predict, *arguments),
        None if penalty is None else stage(cost, *arguments),
        box,
        np.ones(len(flattening.names), bool),
        held,
        *weighted_data(observed, sigma, many_sets),
        model.records if isinstance(model, Deferred) else _records(shapes),
    )
    if optimizer is None and (penalty is not None or len(flattening.names) > _FEW_PARAMETERS):
        from .descent import LBFGS

        optimizer = LBFGS
    elif optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError("optimizer must be an Optax optimizer, such as optax.adam(0.01)")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS["levenberg-marquardt" if optimizer is None else "optax"]
    max_steps = checks.count("max_steps", max_steps, 1)
    minimiser = Minimiser(
        sigma is not None and absolute_sigma,
        progress and not is_traced(objective),
        (many_starts, many_sets),
        None if optimizer is None else (optimizer, flattening),
    )
    end = minimise(objective, Limits(max_steps), minimiser)
    found = _shape(end, objective, flattening, jax.tree.structure(observed), shapes)
    if is_traced(found):
        return found
    return found._made_from(Origin(observed=jax.tree.map(np.array, observed)))


def _shape(
    end: Assessment,
    objective: Objective,
    flattening: Flattening,
    structure: PyTreeDef,
    shapes: list[tuple[int, ...]],
) -> Fit:
    batch = end.loss.shape
    parts = jnp.split(end.residuals, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
    held = jnp.broadcast_to(objective.fixed, (*batch, objective.fixed.shape[-1]))
    return Fit(
        params=flattening.join(end.theta, held),
        stderr=flattening.report(end.stderr, 0.0),
        at_bound=flattening.report(end.at_bound, False),
        undetermined=flattening.report(end.undetermined, False),
        residuals=structure.unflatten(
            part.reshape((*batch, *shape)) for part, shape in zip(parts, shapes, strict=True)
        ),
        names=flattening.names,
        correlation=end.correlation,
        **shared_figures(end),
    )
