"""Whether a store holds the sweep that is asked for."""

import json
import tomllib
from collections.abc import Callable

import numpy as np

from ..._results.layout import Attributes
from ..._results.result import provenance
from ..._sweep.batch import Sweep
from ..._sweep.comparison import difference_in_values, same_parameter
from .chunks import Store

_PARSERS: dict[str, Callable[..., object]] = {"problem": tomllib.loads, "set": json.loads}


def _meaning(name: str, attribute: object) -> object:
    """Leave out comments, spacing and the order of keys."""
    try:
        return _PARSERS[name](attribute)
    except (KeyError, TypeError, ValueError):
        return json.dumps(attribute)


def _refuse(store: Store, difference: str | None) -> None:
    if difference is not None:
        made = store.attributes
        raise ValueError(
            f"{store.path} was made for another problem, parameters or settings: {difference}. "
            f"Repeat that sweep to resume it (it ran with fcdr-jax {made['fcdr_jax_version']} and "
            f"jax {made['jax_version']}), or choose another path"
        )


def _difference_in_description(store: Store, plan: Sweep, attributes: Attributes) -> str | None:
    params, blanks = plan.named_params, plan.named_arrays(plan.blank_result())
    for name in sorted(attributes.keys() - provenance({}).keys()):
        if _meaning(name, store.attributes.get(name)) != _meaning(name, attributes[name]):
            return f"the attribute {name} differs"
    if odd := store.arrays.keys() ^ {*params, *blanks}:
        return f"only one of the two has the array {min(odd)}"
    for name, values in params.items():
        stored = store.arrays[name].array
        # Parameters that were lost can be told only by what they compute.
        if stored.shape != values.shape or not (
            store.lost[name] or same_parameter(np.asarray(stored[:]), values)
        ):
            return f"the values of {name} differ"
    for name, blank in blanks.items():
        stored = store.arrays[name].array
        shape, dtype = stored.shape[1:], stored.dtype
        if (shape, dtype) != (blank.shape, blank.dtype):
            return f"its {name} is {dtype} of shape {shape}, not {blank.dtype} of {blank.shape}"
    return None


def check_description(store: Store, plan: Sweep, attributes: Attributes) -> None:
    """Compare the things that need no solve."""
    _refuse(store, _difference_in_description(store, plan, attributes))


def check_values(store: Store, members: np.ndarray, found: dict[str, np.ndarray]) -> None:
    """Compare stored members with the same ones, solved again."""
    stored = {name: store.read(name, members) for name in found}
    _refuse(store, difference_in_values(members, stored, found, store.attributes))
