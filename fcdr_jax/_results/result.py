"""Arrays with named axes, and the attributes that every result file has."""

import dataclasses
import json
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .._model.status import METHOD_NAMES, Status
from .._version import __version__
from . import layout
from .layout import Attributes

if TYPE_CHECKING:
    import xarray

# Version 2 has `error` and a tolerance in place of nx and nt, version 3 also `solved_by`, version 4
# other axes or parts, version 5 a fit for each curve, version 6 any arrays, which it lists in an
# attribute, version 7 also quantities, version 8 a fit to those, and version 9 a state that is an
# array. A result has the lowest that can hold it.
FORMAT_VERSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 9)
CONTENTS = "contents"
CHOSEN_METHOD = "auto"  # the `method` of a sweep whose members each have their own


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Result:
    """Arrays with named axes, and flat attributes that say how they were made."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: Attributes

    @property
    def arrays(self) -> dict[str, Variable]:
        return self.coordinates | self.variables

    @property
    def sizes(self) -> dict[str, int]:
        """Those of the dimensions, in the order in which the largest array has them."""
        sizes: dict[str, int] = {}
        for dims, values in sorted(self.arrays.values(), key=lambda array: -len(array.dims)):
            sizes |= dict(zip(dims, np.shape(values), strict=True))
        return sizes

    def with_contents(self) -> "Result":
        """List the arrays in an attribute, since a CSV file could not tell them otherwise."""
        coordinates, variables = (
            {name: [dims, np.asarray(values).dtype.name] for name, (dims, values) in group.items()}
            for group in (self.coordinates, self.variables)
        )
        contents = {"sizes": self.sizes, "coordinates": coordinates, "variables": variables}
        attributes = self.attributes | {CONTENTS: json.dumps(contents)}
        return dataclasses.replace(self, attributes=attributes)

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        variables, coordinates = (
            {name: (dims, np.asarray(values)) for name, (dims, values) in group.items()}
            for group in (self.variables, self.coordinates)
        )
        return xarray.Dataset(variables, coordinates, self.attributes)


def format_version(attributes: Attributes) -> int:
    if layout.RANK in attributes:
        return 9
    if layout.MEASURED in attributes:
        return 8
    if layout.QUANTITIES in attributes:
        return 7
    if CONTENTS in attributes:
        return 6
    if "curves" in attributes:
        return 5
    if attributes.keys() & set(layout.ATTRIBUTES):
        return 4
    if attributes.get("method") == CHOSEN_METHOD:
        return 3
    return 2 if attributes.keys() & {"rtol", "elements"} else 1


def as_attribute(value: object) -> object:
    """Spell a count by axis as words, since not every format can hold a list."""
    if not isinstance(value, tuple):
        return value
    return " ".join(map(str, value)) if len(value) > 1 else value[0]


def provenance(attributes: Attributes) -> Attributes:
    has_codes = attributes.get("method") == CHOSEN_METHOD
    return {
        "format_version": format_version(attributes),
        "fcdr_jax_version": __version__,
        "jax_version": jax.__version__,
        "status_names": " ".join(status.name for status in Status),
        **({"solved_by_names": " ".join(METHOD_NAMES)} if has_codes else {}),
        **attributes,
    }
