"""Count the sequential work in the program that a GPU would be given. Nothing runs on one.

A loop of known length is multiplied out. Any other loop, and any branch, makes a GPU wait for the
host; how often each runs is measured on the CPU, at the line of source that made it.
"""

import contextlib
import re
import sys
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.mlir import ir
from jax.interpreters import mlir

import fcdr_jax as fc
from fcdr_jax._jax import opaque
from fcdr_jax._jax.settings import jax_settings
from fcdr_jax._solve.tolerance import attempt

from ..common import format_table, start
from ..gallery import column
from .inversion import sine_decay

# The options of `count_sweep`.
CASES = {
    "TwoLevel, nt = 256": {"nx": 64, "nt": 256, "method": fc.TwoLevel()},
    "Radau, nt = 64": {"nx": 64, "nt": 64, "method": fc.Radau()},
    "Radau, rtol = 1e-6": {"rtol": 1e-6, "method": fc.Radau()},
    "Laplace, sine decay": {"make_problem": sine_decay, "method": fc.Laplace()},
    "Laplace, layered column": {"make_problem": column, "method": fc.Laplace()},
}
MOVES_DATA = re.compile("constant|broadcast|reshape|transpose|slice|concatenate|pad|reverse|gather")


class Count(NamedTuple):
    """What must happen one after another.

    Attributes:
        trips: of all loops.
        branches: the conditions that the host must read.
        depth: the longest chain of floating-point operations, with each trip waiting for the one
            before. Unlike the trips, it does not fall when a loop is merely unrolled.
    """

    trips: float
    branches: float
    depth: float


def _maker(value):
    """Return the operation that gave a value, or None for an argument."""
    return value.owner.operation if hasattr(value.owner, "operation") else None


def _constant(value):
    maker = _maker(value)
    if maker is None or maker.name != "stablehlo.constant":
        return None
    return int(re.match(r"dense<(-?\d+)>", str(maker.attributes["value"]))[1])


def _known_trips(loop):
    """Return the trips of a loop that counts from one constant to another, or else None."""
    condition = loop.regions[0].blocks[0]
    test = _maker(list(condition.operations)[-1].operands[0])
    if test is None or test.name != "stablehlo.compare":
        return None
    counter, limit = test.operands
    arguments = list(condition.arguments)
    if counter not in arguments or "LT" not in str(test.attributes["comparison_direction"]):
        return None
    if limit in arguments:
        limit = loop.operands[arguments.index(limit)]
    first, last = _constant(loop.operands[arguments.index(counter)]), _constant(limit)
    return None if first is None or last is None else last - first


def _source(operation):
    """Return the file and the line that made an operation."""
    file, line = re.search(r'"([^"]+\.py)":(\d+)', str(operation.location)).groups()
    return file, int(line)


def _reads(operation):
    yield from operation.operands
    for region in operation.regions:
        for inner in region.blocks[0].operations:
            yield from _reads(inner.operation)


def _is_arithmetic(operation):
    is_float = any(re.search(r"f\d\d>", str(result.type)) for result in operation.results)
    return is_float and not MOVES_DATA.search(operation.name)


class _Walk:
    """`mean_at` maps a source line to the trips of its loop, or how often its branch is taken."""

    def __init__(self, module, mean_at):
        functions = [op.operation for op in module.body.operations if op.regions]
        self.functions = {f.attributes["sym_name"].value: f.regions[0] for f in functions}
        self.mean_at = mean_at

    def region(self, region):
        trips, branches, depths = self._follow(region, [])
        return np.array([trips, branches, max(depths, default=0)])

    def _follow(self, region, depths_of_arguments):
        block, totals = region.blocks[0], np.zeros(2)
        depth = dict(zip(block.arguments, depths_of_arguments, strict=False))
        *operations, end = (op.operation for op in block.operations)
        for op in operations:
            inputs = [depth.get(value, 0) for value in _reads(op)]
            if op.name == "func.call":
                *added, outputs = self._follow(
                    self.functions[op.attributes["callee"].value], inputs
                )
            else:
                *added, own = self._operation(op)
                outputs = [max(inputs, default=0) + own] * len(op.results)
            totals += added
            depth.update(zip(op.results, outputs, strict=True))
        return *totals, [depth.get(value, 0) for value in end.operands]

    def _operation(self, op):
        if op.name == "stablehlo.while":
            trips, decided = _known_trips(op), 0
            if trips is None:
                trips = self.mean_at(_source(op))
                decided = trips + 1
            trip = self.region(op.regions[0]) + self.region(op.regions[1])
            return trips * trip + [trips, decided, 0]
        if op.name not in ("stablehlo.case", "stablehlo.if"):
            return 0, 0, int(_is_arithmetic(op))
        if len(op.regions) == 1 or _constant(op.operands[0]) is not None:  # chooses the platform
            return self.region(op.regions[0])
        no, yes = map(self.region, list(op.regions)[:: 1 if op.name == "stablehlo.case" else -1])
        taken = self.mean_at(_source(op))
        return (1 - taken) * no + taken * yes + [0, 1, 0]


@contextlib.contextmanager
def _watching(seen):
    """Add to `seen` the trips of each open-ended loop and the choice of each branch, by line."""
    while_loop, fori_loop, cond = lax.while_loop, lax.fori_loop, lax.cond

    def noted(number, result):
        caller = sys._getframe(2)
        numbers = seen[caller.f_code.co_filename, caller.f_lineno]

        def note(value):
            numbers.append(float(value))
            return np.True_

        # The result must depend on the callback, or XLA would drop it.
        done = jax.pure_callback(note, np.True_, number, vmap_method="sequential")
        return jax.tree.map(lambda part: jnp.where(done, part, jnp.zeros_like(part)), result)

    def watched_while(goes_on, body, first):
        return noted(
            *while_loop(lambda c: goes_on(c[1]), lambda c: (c[0] + 1, body(c[1])), (0, first))
        )

    def watched_fori(low, high, *arguments):
        return noted(high - low, fori_loop(low, high, *arguments))

    def watched_cond(chosen, *arguments):
        return noted(chosen, cond(chosen, *arguments))

    patches = {"while_loop": watched_while, "fori_loop": watched_fori, "cond": watched_cond}
    jax.clear_caches()
    with mock.patch.multiple(lax, **patches):
        yield
    jax.clear_caches()


def _traced_at_once(rules, arguments):
    """Stand in for an opaque call. What is traced during lowering loses its line of source."""
    return jax.jit(rules.forward)(list(arguments))


@mock.patch.object(opaque, "call", _traced_at_once)
@jax_settings(jax_traceback_in_locations_limit=10)  # a loop is known by its line
def count(function, *arguments):
    """Count the CUDA lowering of a function, which runs on the CPU only if data decide a count."""
    jax.clear_caches()
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    seen = defaultdict(list)

    def mean_at(source):
        if not seen:
            with _watching(seen):
                jax.block_until_ready(jax.jit(lambda *args: function(*args))(*arguments))
        if source not in seen:
            raise ValueError(f"the loop or branch at {source} could not be watched on the CPU")
        return np.mean(seen[source] or 0.0)

    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        walk = _Walk(module, mean_at)
        return Count(*walk.region(walk.functions["main"]).tolist())


def count_sweep(make_problem=fc.examples.paper2, members=16, **options):
    """Count a sweep over orders that returns t = 1."""

    def sweep(orders):
        result = fc.sweep(make_problem, orders, ts=[1.0], **options)
        return result.u, result.status

    # Some choices are made while tracing, by the device that is present.
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(attempt, "lanes_in_lockstep", return_value=members),
    ):
        return count(sweep, (np.arange(members) + 0.5) / members)


def sequential_work(options):
    """Loop trips, branches that the host decides, and depth in a CUDA sweep"""
    cases = list(CASES.items())[: 2 if options.quick else None]
    counts = {name: count_sweep(**case) for name, case in cases}
    columns = dict(zip(Count._fields, np.round(list(counts.values())).T, strict=True))
    print(format_table({"method": list(counts), **columns}))


if __name__ == "__main__":
    sequential_work(start(__doc__))
