"""What a fit returns."""

import dataclasses
import os
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._display.sampling import sample_indices
from .._display.table import format_table
from .._jax.pytree import pytree, static
from .._jax.shapes import AnyArray, Keywords, Numbers, PyTree, Real
from .._jax.tracing import is_traced
from .._results.presentable import Origin, Presentable
from .._results.tables import SHOWN_ROWS
from .presentation import fit_figure_of, fit_result
from .uncertainty import Assessment, Stop

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MOST_ROWS = 20
_SHARED = (
    "rmse",
    "loss",
    "aic",
    "points",
    "dof",
    "steps",
    "stop",
    "autocorrelation",
    "noise_ratio",
)
_FAR_FROM_SIGMA = 1.5
_CHANCE = 3.5  # standard deviations of the residuals' size


def shared_figures(end: Assessment) -> Keywords:
    """Return the fields of a `Fit` that do not depend on how its parameters are laid out."""
    return {name: getattr(end, name) for name in _SHARED}


def residual_warnings(fit: "Fit") -> list[str]:
    """Return what the residuals of one fit say against its errors."""
    found, ratio = [], float(fit.noise_ratio)
    if fit.autocorrelation > 0:
        found.append(
            f"the residuals are correlated ({fit.autocorrelation:.2f} between neighbours), as from "
            "a logger or a model that misses part of the curve, so the errors are widened"
        )
    chance = _CHANCE / np.sqrt(2 * max(int(fit.points) - len(fit.names), 1))
    if ratio > 0 and abs(np.log(ratio)) > max(np.log(_FAR_FROM_SIGMA), chance):
        found.append(
            f"the residuals are {ratio:.2g} times the given sigma, so the errors are too "
            f"{'small' if ratio > 1 else 'large'}; check sigma and the model, or leave sigma out"
        )
    return found


def undetermined_at_zero(fit: "Fit", names: Collection[str]) -> "Fit":
    """Report those of these positive parameters that ran to their lower bound as undetermined."""
    gone = [name for name in names if fit.at_bound[name]]
    return dataclasses.replace(
        fit,
        at_bound=fit.at_bound | dict.fromkeys(gone, np.False_),
        undetermined=fit.undetermined | dict.fromkeys(gone, np.True_),
        stderr=fit.stderr | dict.fromkeys(gone, np.float64(np.inf)),
    )


@pytree
@dataclasses.dataclass(frozen=True)
class Fit(Presentable):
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
        autocorrelation: that of the noise between neighbours if the residuals show one, and
            otherwise 0. The errors and `dof` allow for it.
        noise_ratio: the size of the residuals over a known sigma, or NaN.
        derived: figures that follow from the parameters, each with its standard error.

    Examples:
        The mean of four readings, with its standard error and its 95% interval:

        >>> best = fc.fit(lambda level: jnp.full(4, level), 1.0, [1.0, 4.0, 2.0, 5.0])
        >>> print(*(f"{number:.3f}" for number in (best.params, best.stderr, *best.interval())))
        3.000 0.913 0.095 5.905
    """

    params: PyTree
    stderr: PyTree
    at_bound: PyTree
    undetermined: PyTree
    correlation: Array
    residuals: PyTree
    rmse: Array
    loss: Array
    aic: Array
    points: Array
    dof: Array
    steps: Array
    stop: Array
    names: tuple[str, ...] = static()
    autocorrelation: Real = 0.0
    noise_ratio: Real = np.nan
    derived: dict[str, tuple[Real, Real]] = dataclasses.field(default_factory=dict)

    @property
    def converged(self) -> Array:
        """Whether it stopped at a minimum."""
        return self.stop == Stop.CONVERGED.value

    @property
    def reason(self) -> str | list[str]:
        """Why it stopped, in words; for a batch, a list."""
        return np.array([stop.message for stop in Stop])[np.asarray(self.stop)].tolist()

    def best(self) -> "Fit":
        """Return the member of a batch with the least loss."""
        if not jnp.ndim(self.loss):
            return self
        index = jnp.argmin(jnp.where(jnp.isnan(self.loss), jnp.inf, self.loss))
        return self.member(index)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the lower and upper ends of the confidence intervals, by Student's t."""
        from scipy import stats

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95; got {level}")
        width = stats.t.ppf((1 + level) / 2, np.asarray(self.dof))

        def end(sign: int) -> PyTree:
            def shift(error: ArrayLike | None, value: object) -> np.ndarray | None:
                return None if error is None else value + sign * (width * np.asarray(error).T).T

            return jax.tree.map(shift, self.stderr, self.params, is_leaf=lambda leaf: leaf is None)

        return end(-1), end(1)

    def _rows(self) -> list[tuple[str, float, str]]:
        """Return the name, the value and the error in words of each free or derived number."""
        values = dict(jax.tree.leaves_with_path(self.params))
        rows: list[tuple[str, float, str]] = []
        for (path, error), at_bound, undetermined in zip(
            jax.tree.leaves_with_path(self.stderr),
            *map(jax.tree.leaves, (self.at_bound, self.undetermined)),
            strict=True,
        ):
            for entry in np.ndindex(error.shape):
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                name += str(list(entry)) if entry else ""
                note = "undetermined" if undetermined[entry] else f"{error[entry]:.2g}"
                if name in self.names and len(rows) < _MOST_ROWS:
                    value = float(values[path][entry])
                    rows.append((name, value, "at its bound" if at_bound[entry] else note))
        return rows + [(name, float(v), f"{e:.2g}") for name, (v, e) in self.derived.items()]

    def member(self, index: int | Array) -> "Fit":
        """Return one fit of a batch."""
        one = jax.tree.map(lambda leaf: leaf[index] if jnp.ndim(leaf) else leaf, self)
        if is_traced(one):
            return one

        def own(values: np.ndarray, batched: AnyArray) -> np.ndarray:
            return values[int(index)] if values.ndim == batched.ndim else values

        settings, labels, observed = self._origin
        labels = {name: own(values, self.residuals) for name, values in labels.items()}
        if observed is not None:
            observed = jax.tree.map(own, observed, self.residuals)
        return one._made_from(Origin(settings, labels, observed))

    def summary(self) -> str:
        """Return a table of the free parameters and the quality of the fit, as `print` shows it."""
        if jnp.ndim(self.loss):
            batch = self._on_host()
            shown = sample_indices(len(batch.loss), SHOWN_ROWS)
            table = table_of(list(map(batch.member, shown)), {"member": list(map(str, shown))})
            return f"{len(batch.loss)} fits, of which {batch.converged.sum()} converged\n\n{table}"
        columns = zip(*self._rows(), strict=True)
        lines = [format_table(dict(zip(("parameter", "value", "stderr"), columns, strict=True)))]
        if len(self.names) > _MOST_ROWS:
            lines.append(f"(and {len(self.names) - _MOST_ROWS} more)")
        lines.append(
            f"\nRMSE {self.rmse:.4g} over {self.points} points, AIC {self.aic:.1f}; "
            f"after {self.steps} steps, {self.reason}"
        )
        return "\n".join(lines + [f"Note: {doubt}" for doubt in residual_warnings(self)])

    def table(self, labels: Sequence[object] | None = None) -> str:
        """Return a row for each member of a batch."""
        batch = jax.device_get(self)
        members = map(batch.member, range(len(batch.loss))) if jnp.ndim(self.loss) else [batch]
        return table_of(list(members), {} if labels is None else {"": list(map(str, labels))})

    def plot(self, t: Numbers | None = None, observed: PyTree = None) -> "Figure":
        """Return a matplotlib figure of the data, the fitted values and the residuals.

        Args:
            t: the times along the first axis of the data. A tracer fit knows them.
            observed: the data, which a fit forgets if it passes through `jit`.
        """
        return fit_figure_of(self._on_host(), t, observed)

    def to_xarray(self, observed: PyTree = None) -> "xarray.Dataset":
        """Return an `xarray.Dataset`. A batch has the dimension `member`."""
        return self._dataset(fit_result(self._on_host(), observed, _SHARED))

    def save(self, path: str | os.PathLike[str], observed: PyTree = None) -> None:
        """Write that dataset as .nc, .npz or, without the correlations, .csv."""
        result = fit_result(self._on_host(), observed, _SHARED)
        if os.fspath(path).lower().endswith(".csv"):
            kept = {n: v for n, v in result.variables.items() if "other_parameter" not in v.dims}
            result = dataclasses.replace(result, variables=kept)
        self._save(result, path)


def table_of(fits: Sequence[Fit], leading: dict[str, Sequence[str]]) -> str:
    """Return a row for each fit after the leading columns. Their parameters may differ."""
    cells = [
        {
            name: f"{value:.5g} ± {error}" if error[0].isdigit() else f"{value:.5g} ({error})"
            for name, value, error in fit._rows()
            if np.isfinite(fit.loss)
        }
        for fit in fits
    ]
    names = dict.fromkeys(name for row in cells for name in row)
    columns: dict[str, Sequence[str]] = {n: [row.get(n, "-") for row in cells] for n in names}
    columns["RMSE"] = [f"{fit.rmse:.4g}" for fit in fits]
    columns["stop"] = [Stop(int(fit.stop)).name for fit in fits]
    return format_table({**leading, **columns})
