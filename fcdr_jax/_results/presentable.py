"""What solutions, sweeps and fits can all do with themselves."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from .._jax.shapes import PyTree
from .._jax.tracing import is_traced
from . import writing
from .result import Result, provenance

if TYPE_CHECKING:
    import xarray


class Origin(NamedTuple):
    """What a result was made from. It is no part of the pytree, so `jit` and the like drop it.

    Attributes:
        settings: the solver's.
        labels: the parameters of a sweep's members, or the places of a fit's observations.
        observed: those observations.
    """

    settings: Mapping[str, object] = {}
    labels: Mapping[str, np.ndarray] = {}
    observed: PyTree = None


class Presentable:
    _origin = Origin()

    def _made_from(self, origin: Origin) -> Self:
        vars(self)["_origin"] = origin
        return self

    def _on_host(self) -> Self:
        if is_traced(self):
            raise ValueError("this result is being traced; return it from jit, vmap or grad first")
        return jax.device_get(self)._made_from(self._origin)

    @staticmethod
    def _dataset(result: Result) -> "xarray.Dataset":
        attributes = provenance(result.attributes)
        del attributes["format_version"]  # it is no file yet
        return dataclasses.replace(result, attributes=attributes).to_xarray()

    @staticmethod
    def _save(result: Result, path: str | os.PathLike[str]) -> None:
        writing.write(result.with_contents(), Path(path))

    def summary(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        try:
            return self.summary()
        except (ValueError, TypeError, AttributeError, IndexError):
            return repr(self)  # its leaves may be tracers, shapes or anything else

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
