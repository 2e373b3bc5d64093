"""What a fit returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display.table import format_table
from .._jax.pytree import pytree, static
from .uncertainty import Assessment, Stop

_MOST_ROWS = 20


def shared_figures(end: Assessment) -> dict[str, Array]:
    """Return the fields of a `Fit` that do not depend on how its parameters are laid out."""
    return {n: getattr(end, n) for n in ("rmse", "loss", "aic", "points", "dof", "steps", "stop")}


@pytree
@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. A batch adds a leading axis to every array.

    Attributes:
        params: the best parameters, shaped like `start`.
        stderr: their standard errors: 0 if fixed, NaN at a bound, infinite if undetermined.
        at_bound: whether each ended on a bound.
        undetermined: whether the data leave each undetermined.
        names: the free numbers, in the order of `correlation`.
        correlation: their correlation matrix.
        residuals: observed − predicted, shaped like `observed`.
        rmse: the root mean square of the residuals, unweighted.
        loss: the sum of squared weighted residuals, plus the penalty.
        aic: Akaike's criterion; among fits to the same data, lower is better.
        points: the number of observations that are not missing.
        dof: the degrees of freedom of the noise estimate, infinite when sigma is known.
        steps: how many steps the optimizer took.
        stop: a `Stop` code.
    """

    params: Any
    stderr: Any
    at_bound: Any
    undetermined: Any
    correlation: Array
    residuals: Any
    rmse: Array
    loss: Array
    aic: Array
    points: Array
    dof: Array
    steps: Array
    stop: Array
    names: tuple[str, ...] = static()

    @property
    def converged(self) -> Array:
        return self.stop == Stop.CONVERGED.value

    @property
    def reason(self) -> Any:
        """Why it stopped, in words; for a batch, a list."""
        return np.array([stop.message for stop in Stop])[np.asarray(self.stop)].tolist()

    def best(self) -> "Fit":
        """Return the member of a batch with the least loss."""
        if not jnp.ndim(self.loss):
            return self
        index = jnp.argmin(jnp.where(jnp.isnan(self.loss), jnp.inf, self.loss))
        return jax.tree.map(lambda leaf: leaf[index] if jnp.ndim(leaf) else leaf, self)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and upper ends of the confidence intervals, by Student's t."""
        from scipy import stats

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95; got {level}")
        width = stats.t.ppf((1 + level) / 2, np.asarray(self.dof))

        def end(sign: int) -> Any:
            def shift(error: Any, value: Any) -> Any:
                return None if error is None else value + sign * (width * np.asarray(error).T).T

            return jax.tree.map(shift, self.stderr, self.params, is_leaf=lambda leaf: leaf is None)

        return end(-1), end(1)

    def summary(self) -> str:
        """Return a table of the free parameters, and the quality of the fit."""
        if jnp.ndim(self.loss):
            raise ValueError("this is a batch of fits; take .best() first")
        values = dict(jax.tree.leaves_with_path(self.params))
        rows: list[tuple[str, float, str]] = []
        for (path, error), *flags in zip(
            jax.tree.leaves_with_path(self.stderr),
            *map(jax.tree.leaves, (self.at_bound, self.undetermined)),
            strict=True,
        ):
            for entry in np.ndindex(error.shape):
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                name += str(list(entry)) if entry else ""
                note = "at its bound" if flags[0][entry] else "undetermined" * bool(flags[1][entry])
                if name in self.names and len(rows) < _MOST_ROWS:
                    rows.append((name, float(values[path][entry]), note or f"{error[entry]:.2g}"))
        table = format_table(
            dict(zip(("parameter", "value", "stderr"), zip(*rows, strict=True), strict=True))
        )
        hidden = len(self.names) - len(rows)
        return (
            table
            + (f"\n(and {hidden} more)" if hidden else "")
            + f"\n\nRMSE {self.rmse:.4g} over {self.points} points, AIC {self.aic:.1f}; "
            + f"after {self.steps} steps, {self.reason}"
        )
