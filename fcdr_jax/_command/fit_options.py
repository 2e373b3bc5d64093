"""The flags of `fcdr fit`."""

import argparse
from pathlib import Path

from .._analytic.breakthrough import CONCENTRATIONS
from .._fit.tracer.models import BACKGROUNDS, MODELS
from .._fit.weights import WEIGHTS
from .._jax.shapes import Keywords
from .data_options import add_data_options
from .flags import add_estimate_option, add_solver_options

ONLY_SHORT = (
    *("inlet", "upstream", "upstream-file"),
    *("concentration", "injected", "discharge", "each"),
)
ONLY_LONG = ("nx", "nt", "method", "bound", "part", "observe", "points")


def given(args: argparse.Namespace, flags: tuple[str, ...]) -> list[str]:
    values = {flag: getattr(args, flag.replace("-", "_"), None) for flag in flags}
    return [f"--{flag}" for flag, value in values.items() if value not in (None, [])]


def _background(text: str) -> float | str:
    if text.lower() in BACKGROUNDS:
        return text.lower()
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a number, fit or drift, not {text!r}") from None


def _window(text: str) -> tuple[float | None, ...]:
    try:
        start, stop = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write START:STOP in the units of the fitted times, like 0:600 or 30:, not {text!r}"
        ) from None
    return start, stop


def add_options(parser: argparse.ArgumentParser) -> None:
    repeated: Keywords = {"action": "append", "default": []}
    add = parser.add_argument
    add("file", type=Path, metavar="DATA", help="text, a workbook or a .mat file")
    add("--distance", type=float, help="from the inlet to the station")
    text = "what to fit in a problem file; without one, also mass, reaction or retardation"
    add("--free", **repeated, metavar="NAMES", help=text)
    text = f"{', '.join(MODELS)}; several to compare by AIC. A problem file takes the first two"
    add("--model", **repeated, help=text)
    add("--start", **repeated, metavar="NAME=VALUE", help="where the search for it begins")
    text = "beneath the readings: known, fitted, or fitted as a line"
    add("--background", type=_background, metavar="NUMBER|fit|drift", help=text)
    add("--window", type=_window, metavar="START:STOP", help="fit only these times")
    add("--weights", choices=WEIGHTS, default="none", help="give a heavy tail more say")
    add("--sigma", type=float, help="the known standard deviation of the noise")

    add = parser.add_argument_group("the short form, for tracer curves").add_argument
    add("--inlet", metavar="slug|step|pulse:DURATION", help="how the tracer entered")
    text = "a curve measured at the inlet, in place of --inlet: a column, or the rows with a label"
    add("--upstream", metavar="COLUMN[=LABEL]", help=text)
    add("--upstream-file", type=Path, metavar="FILE", help="its file, if that is another")
    add("--concentration", choices=CONCENTRATIONS, help="what was measured (default: flux)")
    add("--injected", type=float, metavar="MASS", help="that of a slug, to find the discharge")
    add("--discharge", type=float, help="the known one, to find the mass recovered")

    add = parser.add_argument_group("the long form, through the solver").add_argument
    add("--problem", type=Path, metavar="FILE", help="the problem file to fit")
    add("--part", **repeated, metavar="NAME[=COLUMN]", help="the parts of a system that were read")
    text = "a quantity of its [observe] table that was read, or u; may be repeated"
    add("--observe", **repeated, metavar="NAME[=COLUMN]", help=text)
    add("--points", action="append", metavar="X,Y", help="in a box, where a lone sensor is")
    add("--bound", **repeated, metavar="NAME=LOW:HIGH", help="limit a free name")
    add_data_options(parser)
    add_solver_options(parser, outputs=False)
    add_estimate_option(parser)
