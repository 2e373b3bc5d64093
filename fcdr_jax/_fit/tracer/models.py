"""The transport models, and which of their parameters a fit frees and holds."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, cast

from ..._analytic.breakthrough import checked_numbers
from ..._model import checks

_FLOW = ("velocity", "diffusion")
# What each model frees, and what it holds away from the defaults of `breakthrough`.
MODELS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "classical": (_FLOW, {}),
    "caputo": (("order", *_FLOW), {}),
    "two-region": ((*_FLOW, "capacity", "rate"), {"storage": 1.0}),
    "mobile-immobile": (("order", *_FLOW, "capacity"), {"storage": 1.0}),
    "tempered": (("order", *_FLOW, "capacity", "tempering"), {"storage": 1.0}),
}
BACKGROUNDS = {"fit": ("background",), "drift": ("background", "drift")}
OPTIONAL = ("mass", "reaction", "retardation", "background", "drift")  # in every model
SIGNED = ("background", "drift")
POSITIVE = ("diffusion", "mass", "rate", "retardation", "velocity")  # for which 0 is no value
LEAST_ORDER = 0.01


class Unknowns(NamedTuple):
    """The names that a fit frees, the values that it holds, and starts for some of the names.

    With `velocity_is_mean`, the velocity that is held is that of all the water, mobile or not.
    """

    names: tuple[str, ...]
    held: dict[str, float]
    start: dict[str, float]
    velocity_is_mean: bool = False

    def has(self, name: str) -> bool:
        return name in self.names or name in self.held

    def with_background(self) -> "Unknowns":
        return self._replace(names=(*self.names, "background"))


def background_choice(background: object) -> tuple[tuple[str, ...], dict[str, float]]:
    """Return the names that a `background` frees, and the value that it holds."""
    if background is None:
        return (), {}
    if not isinstance(background, str):
        return (), {"background": cast(float, checks.real_number("background", background))}
    if background not in BACKGROUNDS:
        raise ValueError(f"background must be a number, fit or drift, not {background!r}")
    return BACKGROUNDS[background], {}


def _check_start(start: Mapping[str, float], names: Collection[str], model: str) -> None:
    for name, value in start.items():
        checks.choice(f"free parameter of the {model} model", name, names)
        checks.real_number(f"the start of {name}", value)
        if name == "order" and not LEAST_ORDER <= value <= 1:
            raise ValueError(f"the start of order must lie in [{LEAST_ORDER}, 1], got {value:g}")
        if name not in SIGNED and not value > 0:
            raise ValueError(f"the start of {name} must be positive, got {value:g}")


def unknowns_of(
    model: str,
    kind: str,
    concentration: str,
    fixed: Mapping[str, float],
    free: Collection[str],
    start: Mapping[str, float],
    background: object,
) -> Unknowns:
    """`kind` is that of the inlet. The rest is as in `fit_breakthrough`."""
    checks.choice("model", model, MODELS)
    own, held = MODELS[model]
    tied = ["mean_velocity"] if "rate" in own else []
    for name in free:
        checks.choice("parameter to free", name, (*own, *OPTIONAL))
    for name in fixed:
        checks.choice(f"parameter of the {model} model", name, (*own, *OPTIONAL, *tied))
    if "velocity" in fixed and "mean_velocity" in fixed:
        raise ValueError("velocity follows from mean_velocity; hold only one of them")
    levels, level = background_choice(background)
    held = held | level | {name.removeprefix("mean_"): value for name, value in fixed.items()}
    wanted = (*own, *free, *levels, *(["mass"] if kind == "slug" else []))
    names = tuple(name for name in dict.fromkeys(wanted) if name not in held)
    if not names:
        raise ValueError(f"every parameter of the {model} model is held; leave at least one to fit")
    if "retardation" in names and not held.get("velocity", 0.0) > 0:
        raise ValueError("retardation only rescales a free velocity; hold that at its known value")
    # They reach `breakthrough` traced, when it can no longer say what is wrong.
    checked_numbers(held, concentration)
    _check_start(start, names, model)
    return Unknowns(names, held, dict(start), "mean_velocity" in fixed)
