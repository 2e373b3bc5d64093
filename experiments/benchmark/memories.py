"""Ordinary equations against pycaputo, and the cost of other memories."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import best_times, format_table
from ..tolerance import published

GRADINGS = (1.0, 1.25, 1.5, 2.0, 3.0)
BRUSSELATOR = {"orders": (0.8, 0.7), "start": (1.2, 2.8), "t_final": 10.0}
_NEWTON_STEPS = 2  # from the last value, which leaves far less than the method's error


class Race(NamedTuple):
    """One problem as we state it and as pycaputo takes it, with its value at the final time."""

    make: Callable
    orders: tuple[float, ...]
    start: tuple[float, ...]
    t_final: float
    source: Callable
    jacobian: Callable
    exact: np.ndarray | None = None

    def ours(self):
        """Return a function from the absolute tolerance to the final values."""

        def final(scale, atol):
            solution = fc.solve(self.make(scale), ts=[self.t_final], rtol=0.0, atol=atol)
            return jnp.concatenate(jax.tree.leaves(solution.u))

        return functools.partial(jax.jit(final), 1.0)

    def theirs(self, name, nt, grading):
        from pycaputo.controller import make_graded_controller
        from pycaputo.derivatives import CaputoDerivative
        from pycaputo.fode import caputo
        from pycaputo.stepping import evolve

        # Its own solve calls scipy.optimize at every step, which is slower.
        @dataclasses.dataclass(frozen=True)
        class Newton(caputo.Trapezoidal[Callable]):
            def solve(self, t, y, c, r):
                for _ in range(_NEWTON_STEPS):
                    matrix = np.eye(len(y)) - np.reshape(c, (-1, 1)) * self.source_jac(t, y)
                    y = y - np.linalg.solve(matrix, y - c * self.source(t, y) - r)
                return y

        kind, options = {
            "Trapezoidal": (Newton, {"source_jac": self.jacobian}),
            "PECE": (caputo.PECE, {"corrector_iterations": 2}),
        }[name]
        method = kind(
            ds=tuple(map(CaputoDerivative, self.orders)),
            control=make_graded_controller(tfinal=self.t_final, nsteps=nt, r=grading),
            source=self.source,
            y0=(np.array(self.start),),
            **options,
        )
        *_, last = evolve(method, dtinit=self.t_final * nt**-grading)
        return last.y


def _power(order):
    problem = published.power(order).problem
    return Race(
        lambda scale: problem.replace(capacity=scale),
        *((order,), (0.0,), 1.0),
        lambda t, y: published.power_source(order, t) - abs(y) ** 1.5,
        lambda t, y: -1.5 * np.sqrt(abs(y))[None],
        np.array([published.power_solution(order, 1.0)]),
    )


def _brusselator():
    def rates(x, y):
        return [1 - 4 * x + x**2 * y, 3 * x - x**2 * y]

    def make(scale):
        orders, start, t_final = BRUSSELATOR.values()
        parts = {
            name: fc.Problem(order=order, domain=(), initial=scale * value, t_final=t_final)
            for name, order, value in zip("xy", orders, start, strict=True)
        }
        return fc.System(parts, lambda u, t: dict(zip("xy", rates(u["x"], u["y"]), strict=True)))

    def jacobian(t, u):
        x, y = u
        return np.array([[2 * x * y - 4, x**2], [3 - 2 * x * y, -(x**2)]])

    return Race(make, **BRUSSELATOR, source=lambda t, u: np.array(rates(*u)), jacobian=jacobian)


def _tuned(race, error_of, target):
    """Return pycaputo's best method, the steps that it needs, and its best grading."""
    trials = [(name, 512, r) for name in ("Trapezoidal", "PECE") for r in GRADINGS]
    # An error that passes through zero at one count of steps says nothing of the next.
    errors = [
        max(error_of(race.theirs(name, nt, r)), error_of(race.theirs(name, nt // 2, r)) / 4)
        for name, nt, r in trials
    ]
    (name, nt, grading), error = trials[np.nanargmin(errors)], np.nanmin(errors)
    while error > target:
        nt = int(nt * np.clip(np.sqrt(error / target), 1.02, 4))
        error = error_of(race.theirs(name, nt, grading))
    return name, nt, grading


def against_pycaputo(options):
    """Fractional ordinary equations, to an error of 1e-7 at the final time"""
    target = 1e-4 if options.quick else 1e-7
    races = {f"y^1.5 at {order}": _power(order) for order in (0.3, 0.5, 0.9)}
    rows = []
    for label, race in list((races | {"Brusselator": _brusselator()}).items())[2 * options.quick :]:
        # Without a formula, pycaputo's coming within the target is the check of this answer.
        ours = race.ours()
        exact = ours(1e-10) if race.exact is None else race.exact

        def error_of(values, exact=exact):
            return abs(np.asarray(values) - exact).max()

        setting = _tuned(race, error_of, target)
        (theirs,) = best_times(functools.partial(race.theirs, *setting), seconds=0)
        (seconds,) = best_times(functools.partial(ours, target), seconds=0.5)
        method, error = "{}, nt = {}, grading {}".format(*setting), error_of(ours(target))
        times = (f"{1e3 * theirs:.0f}", f"{1e3 * seconds:.2f}")
        rows.append((label, method, *times, f"{error:.0e}", f"{theirs / seconds:.0f}"))
    heads = ("", "pycaputo", "ms", "our ms", "our error", "speed-up")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))


def kernels(options):
    """Five terms and a distributed order against one order, on a column with a step at its inlet"""
    memories = {
        "one": lambda a: a,
        "five terms": lambda a: fc.MultiTerm(a + jnp.linspace(-0.3, 0.3, 5), [0.2] * 5),
        "distributed": lambda a: fc.Distributed(lambda b: 2.3 * jnp.exp(-16 * (b - a) ** 2)),
        # The highest order sets the length of Laplace's contour.
        "one, of 0.9": lambda a: a + 0.3,
        "one, of 1": lambda a: a + 0.4,
    }
    ways = {
        "Radau, nx = 128, nt = 64": {"nx": 128, "nt": 64, "method": fc.Radau()},
        "Radau, rtol = 1e-7": {"rtol": 1e-7, "method": fc.Radau()},
        "Laplace, rtol = 1e-7": {"rtol": 1e-7, "method": fc.Laplace()},
    }
    rows = []
    for way, choices in list(ways.items())[: 1 if options.quick else None]:

        def compiled(memory, choices=choices):
            def column(a):
                ends = {"left": fc.Dirichlet(1.0), "right": fc.Neumann()}
                problem = fc.Problem(order=memory(a), diffusion=0.05, velocity=1.0, **ends)
                return fc.solve(problem, ts=np.linspace(0.1, 1, 10), xs=[0.5], **choices).u

            run = jax.jit(column)
            assert np.isfinite(run(0.6)).all()
            return lambda: run(0.6)

        one, *others = best_times(*map(compiled, memories.values()))
        rows.append((way, f"{1e3 * one:.2f}", *(f"{other / one:.2f}" for other in others)))
    heads = ("", "one order of 0.6, ms", *list(memories)[1:])
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))
