"""What asking for an accuracy costs, beside a grid that was picked with the answer in hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .. import gallery
from ..common import best_times, format_table
from .costs import compile_for

RTOL = 1e-7
GRADINGS = np.array([1.0, 1.5, 2.0, 3.0, 4.0, 6.0])
# The shares of the error that the search tries to leave to x.
SHARES = (0.3, 0.6)


def wave(x, t):
    return (1 + jnp.exp(x / 6**0.5 - 5 * t / 6)) ** -2


def front(order):
    """The gallery's closed left end would differ from the wave by 2e-10, more than the solver."""
    problem = gallery.fisher(order)
    return problem.replace(left=fc.Dirichlet(functools.partial(wave, problem.domain[0])))


PROBLEMS = {
    "Example 2": (fc.examples.paper2, 0.5, fc.examples.paper2_exact),
    "Fisher front": (front, 1.0, wave),
}


class Race:
    """One problem, read at its final time on 65 points."""

    def __init__(self, make, order, exact):
        self.make, self.order = make, order
        problem = make(order)
        self.points = {"ts": [problem.t_final], "xs": np.linspace(*problem.domain, 65)}
        self.exact = exact(self.points["xs"], problem.t_final)

    def solver(self, **choices):
        def solve(order, grading=None):
            method = {} if grading is None else {"method": fc.Radau(grading)}
            return fc.solve(self.make(order), **self.points, **method, **choices).u[0]

        return jax.jit(solve)

    def error(self, u):
        return float(abs(u - self.exact).max())

    def tuned(self, nt, **space):
        """Return the least error over the gradings, and that run."""
        solve = self.solver(nt=nt, **space)
        runs = [functools.partial(solve, self.order, grading) for grading in GRADINGS]
        return min(((self.error(run()), run) for run in runs), key=lambda pair: pair[0])

    def least_steps(self, target, nt, **space):
        """Follow the fifth order in time to the fewest steps that reach the target."""
        for _ in range(8):
            error, run = self.tuned(nt, **space)
            if error <= target:
                return nt, error, run
            nt = int(nt * np.clip((error / target) ** 0.2, 1.08, 3)) + 1
        raise RuntimeError(f"{space} did not reach {target:.1e}")

    def differences(self, target):
        """Yield candidates on the uniform grid, whose nx follows the fourth order in x."""
        coarse = 256
        error, _ = self.tuned(512, nx=coarse)
        for share in SHARES:
            nx = int(coarse * (error / (share * target)) ** 0.25)
            yield f"nx = {nx}", *self.least_steps(target, 12, nx=nx)

    def elements(self, target):
        """Yield the fewest equal elements that leave most of the error to t."""
        ends = self.points["xs"][[0, -1]]
        for count in (1, 2, 4, 8, 12, 16, 24, 32, 48):
            grid = fc.Elements(edges=np.linspace(*ends, count + 1))
            if self.tuned(512, grid=grid)[0] < max(SHARES) * target:
                yield f"{count} elements", *self.least_steps(target, 12, grid=grid)
                return


def against_hand_picked(options):
    """rtol = 1e-7 against the best hand-picked grids with the same true error"""
    rows = []
    for name, case in list(PROBLEMS.items())[: 1 if options.quick else None]:
        race = Race(*case)
        asked = functools.partial(race.solver(rtol=RTOL), race.order)
        target = race.error(asked())
        picked = [*race.differences(target), *race.elements(target)]
        own, *times = best_times(asked, *(run for *_, run in picked), seconds=6)
        rows.append((name, f"rtol = {RTOL}", f"{target:.1e}", f"{1e3 * own:.1f}", "1"))
        for (label, nt, error, _), seconds in zip(picked, times, strict=True):
            figures = (f"{error:.1e}", f"{1e3 * seconds:.1f}", f"{own / seconds:.2f}")
            rows.append(("", f"{label}, nt = {nt}", *figures))
    heads = ("problem", "grid", "error", "ms", "rtol takes")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))


def gradients(options):
    """The cost of a gradient in the order at rtol = 1e-7, in solves"""

    def sine(order):
        return fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))

    def periodic(order):
        return fc.Problem(
            order=order, left=fc.Dirichlet(lambda t: jnp.sin(2 * jnp.pi * t)), t_final=50
        )

    radau, laplace = fc.Radau(), fc.Laplace()
    problems = {
        "Example 2": (fc.examples.paper2, radau),
        "sine decay, Radau": (sine, radau),
        "sine decay, Laplace": (sine, laplace),
        "sine decay, either": (sine, None),
        "layered column, Radau": (gallery.column, radau),
        "layered column, Laplace": (gallery.column, laplace),
        "Fisher front": (gallery.fisher, radau),
        "50 periods": (periodic, radau),
    }
    rows = []
    for name, (make, method) in list(problems.items())[: 1 if options.quick else None]:

        def loss(order, make=make, method=method):
            problem = make(order)
            return fc.solve(problem, ts=[problem.t_final], rtol=RTOL, method=method).u.sum()

        value, gradient = compile_for(loss, 0.7), compile_for(jax.grad(loss), 0.7)
        solve, reverse = best_times(value.run, gradient.run, seconds=5)
        figures = (
            1e3 * solve,
            reverse / solve,
            gradient.megabytes,
            value.seconds,
            gradient.seconds,
        )
        rows.append((name, *(f"{figure:.1f}" for figure in figures)))
    heads = ("problem", "solve ms", "solves", "memory MB", "compile s", "gradient compile s")
    print(format_table(dict(zip(heads, zip(*rows, strict=True), strict=True))))
