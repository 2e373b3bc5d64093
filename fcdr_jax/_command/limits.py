"""What the command refuses at once, because it would run out of memory or never end."""

import contextlib
import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from .._files.entries import Size
from .._files.formula import MITTAG_LEFFLER_COST
from .._jax.devices import default_device
from .._results import writing
from .._solve.capacity import solve_bytes
from .._solve.request import Request

MAX_NX = 100_000
MAX_ELEMENTS = 4_096
MAX_NT = 10_000_000
MAX_MEMBERS = 10_000_000
MAX_VALUES = 500_000_000  # in memory at once
MAX_NODE_STEPS = 10**11  # for one problem
_MAX_TERMS, _MAX_ZONES = 1_000, 1_000
_MAX_OPERATIONS, _MAX_EXACT_OPERATIONS = 5_000, 25_000
# The dense solver and the exact history are not linear in their size.
_MAX_NX_FOR_LU = 4_096
_MAX_NT_FOR_EXACT = 100_000
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{name} = {size:,} is past the limit of {limit:,}; lower it")


def check_file(size: Size) -> None:
    if size.terms > _MAX_TERMS:
        raise ValueError(
            f"order has {size.terms:,} terms in all, past the limit of {_MAX_TERMS:,}; give "
            "fewer, or a density of orders"
        )
    if size.zones > _MAX_ZONES:
        raise ValueError(
            f"exchange has {size.zones:,} zones in all, past the limit of {_MAX_ZONES:,}; merge "
            "those with like rates"
        )
    for subject, count, limit in (
        ("the formulas have", size.operations, _MAX_OPERATIONS),
        ("exact has", size.exact_operations, _MAX_EXACT_OPERATIONS),
    ):
        if count > limit:
            raise ValueError(
                f"{subject} {count:,} operations in all, past the limit of {limit:,}, where a "
                f"mittag_leffler counts as {MITTAG_LEFFLER_COST}; use fewer, or give data as a "
                "series of numbers"
            )


def check_grid(intervals: tuple[int, ...], nt: int, options: Collection[str]) -> None:
    """`intervals` are by axis, and `options` are those of the method."""
    check("nx", max(intervals, default=0), _MAX_NX_FOR_LU if "lu" in options else MAX_NX)
    check("nt", nt, _MAX_NT_FOR_EXACT if "exact" in options else MAX_NT)
    check("nx × " * len(intervals) + "nt", math.prod(intervals) * nt, MAX_NODE_STEPS)


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise ValueError(
            f"the result would hold {values:,} values, past the limit of {MAX_VALUES:,}; keep "
            "fewer with --ts, and --xs, --ys, --zs or --points, or sweep with --reduce or to a "
            ".zarr store"
        )


def check_output(values: int, paths: list[Path]) -> None:
    """Refuse a result that is too large to hold in memory or in its files."""
    check_size(values)
    for path in paths:
        writing.check_fits(path, values)


def _cgroup_limits() -> Iterator[Path]:
    """Yield the files that may limit this job: those of its own cgroup and of each one above."""
    for line in _OWN_CGROUPS.read_text().splitlines():
        _, controllers, place = line.split(":", 2)
        own = Path(place.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / group / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"


def memory_bytes() -> float:
    """Return the memory of the device that solves, as far as the system tells it."""
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        for path in _cgroup_limits():
            with contextlib.suppress(OSError, ValueError):  # one without a limit says "max"
                sizes.append(int(path.read_text()))
    return min(sizes)


def check_memory(request: Request, copies: int = 1, other_remedy: str = "") -> None:
    """Refuse work that takes as much memory as so many solves of the request, if it cannot fit."""
    if request.tolerance is not None and request.model.dimensions < 2:
        return  # the elements of a line are few, and counting them takes time
    needed, available = copies * solve_bytes(request), memory_bytes()
    if needed > available:
        raise ValueError(
            f"solving would take about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB; lower nx or elements, or keep fewer times with --ts"
            + other_remedy
        )
