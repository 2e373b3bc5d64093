"""Fit a transport model to tracer curves, from several starts."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from ..._analytic.inlet import parse_inlet
from ..._model import checks
from ..._model.data import Series
from ..._model.status import AccuracyWarning
from ..._results.presentable import Origin
from ..result import Fit, residual_warnings
from ..search import Minimiser
from ..uncertainty import Stop
from ..weights import check_weights
from .discharge import check_slug, gauged
from .models import Unknowns, unknowns_of
from .readings import Readings, above_its_background, leading_level, readings_of
from .record_fit import FitOptions, failed_fit, fit_record, series_length
from .starts import Front, front_of

_UNIT_HEIGHT_PASSED = 1.5
_STIRRED = 0.25  # the share of its range by which a station at rest cannot be off
_CUT_OFF = 0.05  # of its peak, if a measured inlet ends so high

Given = TypeVar("Given")
Found = TypeVar("Found")


class _Member(NamedTuple):
    readings: Readings
    front: Front


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def _arrays(
    t: npt.ArrayLike, distance: ArrayLike, values: npt.ArrayLike, sigma: npt.ArrayLike | None
) -> list[Any]:
    """Return them as [member, reading]."""
    values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if values.ndim not in (1, 2) or np.shape(t)[-1:] != values.shape[-1:] or np.isinf(values).any():
        raise ValueError(f"values must be {np.size(t)} finite numbers or NaN, one for each time")
    arrays = []
    for name, array in {"t": t, "distance": distance, "values": values, "sigma": sigma}.items():
        try:
            shaped = np.broadcast_to(np.asarray(array, float), values.shape)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be one number, or one for each of the values") from None
        arrays.append([None] * values.size if array is None else np.atleast_2d(shaped))
    return arrays


def _with_plain_background(unknowns: Unknowns, records: Sequence[Readings]) -> Unknowns:
    if unknowns.has("background"):
        return unknowns
    for readings in records:
        level, is_plain = leading_level(readings.longest_curve().values)
        if is_plain:
            _warn(
                f"the record starts level at {level:.4g}, so a background is fitted too; settle "
                "it with --background fit, drift or a number, which may be 0"
            )
            return unknowns.with_background()
    return unknowns


def _measured(given: Series, unknowns: Unknowns, latest: float) -> Series:
    inlet = above_its_background(given, unknowns.held.get("background"))
    t, values = np.asarray(inlet.t), np.asarray(inlet.values)
    if inlet is not given and not unknowns.has("background"):
        _warn("the inlet's record starts at a level, which is taken off as its background")
    if t[-1] < latest and abs(values[-1]) > _CUT_OFF * abs(values).max():
        _warn(f"the inlet's record ends at t = {t[-1]:g}, and is taken to keep its last value")
    return inlet


def check_at_rest(inlet: Series, t: np.ndarray, values: np.ndarray, has_background: bool) -> None:
    """Refuse a station that was already moving, or away from its level, when the inlet began."""
    upstream, before = np.asarray(inlet.values), values[t <= np.asarray(inlet.t)[0]]
    if np.isnan(before).all():
        return
    start, margin = np.nanmedian(before), _STIRRED * (np.nanmax(values) - np.nanmin(values))
    is_offset = not has_background and abs(start) > margin
    # An inlet that jumps to a level and stays above zero can only raise the station.
    is_raised = upstream[0] > _STIRRED * upstream.max() and upstream.min() > 0
    if is_offset or (is_raised and np.nanpercentile(values, 10) < start - margin):
        raise ValueError(
            "the record does not start at rest, as these models need; fit it with --problem FILE, "
            'where left = { dirichlet = { series = { column = "NAME" } } } and '
            'initial = { readings = "first" }'
            + (
                ", or if the station only has a level of its own give --background"
                * bool(is_offset)
            )
        )


def _member(readings: Readings, options: FitOptions, model: str) -> _Member:
    count, after = len(options.unknowns.names), readings.t > 0
    if len(np.unique(np.c_[readings.t, readings.x][after], axis=0)) <= count:
        raise ValueError(f"the {model} model needs more than {count} times after the release")
    kind = parse_inlet(options.inlet)[0]
    front = front_of(readings, options.unknowns, options.inlet, kind)
    height = readings.values.max() - front.background
    if kind != "measured" and not options.unknowns.has("mass") and height > _UNIT_HEIGHT_PASSED:
        _warn("the values pass 1 but the inlet's height is held at 1; free or fix the mass")
    return _Member(readings, front)


def _each(
    function: Callable[[Given], Found], members: Mapping[int, Given], is_batch: bool
) -> dict[int, Found]:
    """In a batch, a member that is refused costs the others nothing."""
    found, fault = {}, None
    for index, member in members.items():
        try:
            found[index] = function(member)
        except ValueError as error:
            fault = error
            if is_batch:
                _warn(f"curve {index + 1} is not fitted: {error}")
    if fault and not found:
        raise fault
    return found


def fit_breakthrough(
    t: npt.ArrayLike,
    values: npt.ArrayLike,
    distance: ArrayLike,
    inlet: str | Series = "slug",
    model: str = "caputo",
    *,
    weights: str = "none",
    sigma: npt.ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    free: Collection[str] = (),
    start: Mapping[str, float] | None = None,
    background: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    concentration: str = "flux",
    injected: float | None = None,
    discharge: float | None = None,
    progress: bool = False,
) -> Fit:
    """Fit `breakthrough` to measured concentrations. It needs no starting values.

    Args:
        t: the times since the release.
        values: the concentrations, with NaN for a missing one. With two axes, each row is a curve
            that is fitted by itself, and the result is a batch.
        distance: from the inlet. One for each value fits stations or profiles together.
        inlet: "slug", "step", "pulse:DURATION", or a `Series` that was measured there.
        model: "classical", "caputo", "two-region", "mobile-immobile" or "tempered".
        weights: "none", or "sqrt" or "relative" to give a heavy tail more say.
        sigma: the known standard deviation of the noise, in place of `weights`.
        fixed: values to hold, by name. The two-region model also takes "mean_velocity".
        free: more to fit: "reaction"; "retardation", if the velocity is held; "mass", the scale
            of an inlet other than a slug, which is otherwise 1.
        start: starting values for any of the free parameters.
        background: its value, "fit", or "drift" to fit a straight line. By default it is 0, or is
            fitted with a warning if the record plainly has one.
        window: the first and the last time to fit, where None leaves a side open.
        concentration: "flux" or "resident", as in `breakthrough`.
        injected: the mass of a slug, which gives the `discharge` among the `derived` figures.
        discharge: the known one, which gives the mass that is `recovered`.
        progress: as in `fit`.

    Returns:
        A `Fit` whose `params` are the fitted keywords of `breakthrough`, and the held ones.

    Examples:
        >>> t = jnp.linspace(10, 600, 60)
        >>> curve = fc.breakthrough(t, 30, "step", velocity=0.12, diffusion=0.1)
        >>> best = fc.fit_breakthrough(t, curve, distance=30, inlet="step", model="classical")
        >>> print(f"{best.params['velocity']:.4f} {best.params['diffusion']:.4f}")
        0.1200 0.1000
    """
    kind, is_batch = parse_inlet(inlet)[0], np.ndim(values) == 2
    free = [free] if isinstance(free, str) else free
    unknowns = unknowns_of(model, kind, concentration, fixed or {}, free, start or {}, background)
    check_weights(weights, sigma)
    check_slug(kind, injected, discharge)
    if np.ndim(t) == 1:
        checks.real_vector("t", t)
    arrays = _arrays(t, distance, values, sigma)
    given = dict(enumerate(zip(*arrays, strict=False)))
    records = _each(lambda row: readings_of(*row, window=window), given, is_batch)
    unknowns = _with_plain_background(unknowns, list(records.values()))
    if isinstance(inlet, Series):
        inlet = measured = _measured(inlet, unknowns, max(r.t.max() for r in records.values()))
        rows = {index: given[index] for index in records}  # with what lies before the window
        level = unknowns.has("background")
        at_rest = _each(lambda row: check_at_rest(measured, row[0], row[2], level), rows, is_batch)
        records = {index: records[index] for index in at_rest}
    options = FitOptions(
        inlet, concentration, unknowns, weights, Minimiser(sigma is not None, progress)
    )
    members = _each(lambda readings: _member(readings, options, model), records, is_batch)

    # The members share one compiled search if their series and their arrays are equally long.
    terms = max(series_length(m.readings, m.front, inlet) for m in members.values())
    options = options._replace(terms=terms, length=max(len(r.t) for r, _ in members.values()))
    fits, count = [], np.shape(values)[-1]
    for index in given:
        residuals, farthest = np.full(count, np.nan), np.nan
        if index in members:
            readings, front = members[index]
            fit = fit_record(readings, front, options)
            residuals[readings.rows], farthest = fit.residuals, readings.x.max()
        else:
            fit = failed_fit(unknowns)
        derived = gauged(fit, farthest, injected, discharge)
        fits.append(dataclasses.replace(fit, residuals=residuals, derived=derived))
    t, x, observed = (np.array(array if is_batch else array[0]) for array in arrays[:3])
    settings = {"model": model, "inlet": inlet if isinstance(inlet, str) else kind}
    settings |= {"concentration": concentration, "weights": weights}
    origin = Origin(settings, {"t": t, "x": x}, observed)
    if is_batch:
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
        return jax.device_put(batch)._made_from(origin)
    for doubt in residual_warnings(fits[0]) if fits[0].stop != Stop.NOT_FINITE else ():
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return jax.device_put(fits[0])._made_from(origin)
