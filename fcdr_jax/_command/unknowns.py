"""What the long form of `fcdr fit` varies and holds, for each model that it compares."""

import argparse
import math
from typing import NamedTuple

from .._fit.tracer.models import LEAST_ORDER
from .flags import assignments, listed, single_values
from .setup import Setup

_MODELS = ("classical", "caputo")
_NOT_NEGATIVE = ("diffusion", "storage", "capacity", "tempering")
_NEARLY_ZERO = 1e-10  # of its start: the bound of a diffusion, which the solver refuses at 0
_FRACTIONAL_START = 0.9  # where the file's own order is on its bound


class FreeParameters(NamedTuple):
    """Parameters and fields of the problem file, by name.

    Attributes:
        start: those that are fitted, with their first values.
        bounds: their limits.
        positive: those that are undetermined if they run towards zero.
        held: those that the model sets.
    """

    start: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    positive: list[str]
    held: dict[str, float]

    def without_order(self) -> "FreeParameters":
        start, bounds = (
            {name: value for name, value in values.items() if name != "order"}
            for values in (self.start, self.bounds)
        )
        if not start:
            raise ValueError("the classical model has nothing to fit; give --free NAMES")
        return FreeParameters(start, bounds, self.positive, {"order": 1.0})  # type: ignore[arg-type]


def _parse_bound(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise ValueError(f"write --bound {name}=LOW:HIGH, leaving out an open side") from None


def model_names(args: argparse.Namespace) -> list[str]:
    names = [name.lower() for name in listed(args.model)]
    if others := [name for name in names if name not in (*_MODELS, "all")]:
        raise ValueError(
            f"with --problem, --model takes classical and caputo; state {others[0]} in the file"
        )
    if not (names or listed(args.free)):
        raise ValueError("--problem needs --free NAMES, such as --free order,diffusion")
    return [name for name in _MODELS if name in names or "all" in names]


def _unknowns(args: argparse.Namespace, setup: Setup, names: list[str]) -> FreeParameters:
    file = setup.file
    starts = single_values("--start", args.start, file.adjustable)
    limits = assignments("--bound", args.bound, file.adjustable)
    for flag, named in (("--start", starts), ("--bound", limits)):
        if others := [name for name in named if name not in names]:
            raise ValueError(f"{flag} names {others[0]}, which is not in --free")
    start = {name: file.value_of(name, {**setup.fixed, **starts}) for name in names}
    fields = {name: name.rpartition(".")[2] for name in names if not file.is_parameter(name)}
    bounds = {name: (0.0, math.inf) for name in fields if fields[name] in _NOT_NEGATIVE}
    for name in (name for name in fields if fields[name] == "order"):
        bounds[name] = LEAST_ORDER, file.highest_order(name, setup.fixed)
    positive = [name for name in fields if fields[name] == "diffusion" and name not in limits]
    bounds |= {name: (_NEARLY_ZERO * start[name], math.inf) for name in positive}
    bounds |= {name: _parse_bound(name, text) for name, text in limits.items()}
    return FreeParameters(start, bounds, positive, {})


def unknowns_by_model(args: argparse.Namespace, setup: Setup) -> dict[str, FreeParameters]:
    """Without --model there is one, which is named after the file."""
    models, names = model_names(args), [setup.file.adjustable(name) for name in listed(args.free)]
    if not models:
        return {args.problem.stem: _unknowns(args, setup, names)}
    if not setup.file.has_plain_order or any(name.endswith(".order") for name in names):
        raise ValueError("--model needs one order for the whole problem, written as a number")
    caputo = _unknowns(args, setup, list(dict.fromkeys(["order", *names])))
    low, high = caputo.bounds["order"]
    if caputo.start["order"] == high:
        caputo.start["order"] = max(_FRACTIONAL_START * high, (low + high) / 2)
    return {model: caputo if model == "caputo" else caputo.without_order() for model in models}
