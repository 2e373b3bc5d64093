"""Parse the arguments, run a subcommand, and turn any failure into one line."""

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from .._model.status import AccuracyWarning
from .._sweep import cluster
from .._version import __version__
from . import converge, fit, solve, sweep
from .cache import keeping_compiled_code
from .output import add_output_options, check_outputs, deliver
from .runtime import configure_jax

_SUBCOMMANDS = {"solve": solve, "sweep": sweep, "converge": converge, "fit": fit}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so -0.5,0.5 is not taken for a flag

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fcdr",
        description="Solve, sweep and fit the time-fractional convection-diffusion-reaction "
        "equation.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fcdr {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, module in _SUBCOMMANDS.items():
        text = module.__doc__
        subparser = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_options(subparser)
        add_output_options(subparser)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"fcdr: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _run(arguments: Sequence[str] | None) -> int:
    args = _parser().parse_args(arguments)
    configure_jax(args)
    with cluster.together():
        if cluster.is_first():  # the others write nothing, and may not see its folders
            check_outputs(args)
        with keeping_compiled_code():
            _run_subcommand(args)
    return 0


def _run_subcommand(args: argparse.Namespace) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        report = _SUBCOMMANDS[args.command].run(args)
    if report is not None:  # only the first of several processes reports
        doubts = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)]
        doubts = list(dict.fromkeys(doubts))
        for doubt in doubts:
            _say("warning", doubt)
        deliver(report, args, doubts)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks λ must not end the run
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        # Python cannot interrupt compiled code, and every file is safe against a sudden end.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        return _run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except cluster.LostError as error:
        _say("error", error)
        sys.stderr.flush()
        os._exit(1)  # JAX's own exit would wait minutes for the dead process
    except MemoryError:
        _say("error", "out of memory; keep fewer points with --ts and --xs, or use a coarser grid")
    except (ValueError, OSError, jax.errors.JaxRuntimeError) as error:
        _say("error", error)
    return 1
