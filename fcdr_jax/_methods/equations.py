"""The stage equations of a Radau step, M Φ Z + A_i Z_i = rhs_i + F_i(u + Z_i), and derivatives."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.implicit import implicit_root
from .._jax.shapes import Map, Vectors
from .._linalg.matrix import Matrix
from .stages import Stages

ROUNDING = 8  # the error of F, in rounding units of its terms


class Root(NamedTuple):
    """Z and u + Z. Each is kept, since either may be lost to rounding beside u."""

    z: Vectors
    v: Vectors

    def plus(self, step: Vectors) -> "Root":
        return Root(self.z + step, self.v + step)


def value_and_slope(f: Map, v: Array) -> tuple[Array, Array]:
    """Return those of a pointwise function."""
    return jax.jvp(f, (v,), (jnp.ones_like(v),))


class Equations(NamedTuple):
    """The equations as a pytree, so their functions must be pytrees too.

    Attributes:
        stages: their linear part.
        rhs: what does not depend on Z.
        u: the start of the step.
        f: F, or None if they are linear. It is NaN past a pole.
        linearised: None if each entry of F depends on the same entry of u + Z alone. Otherwise it
            maps u + Z to the matrices with A − ∂F/∂v in place of A.
    """

    stages: Stages
    rhs: Vectors
    u: Vectors
    f: Map | None = None
    linearised: Callable[[Array], Matrix] | None = None

    def at(self, z: Vectors) -> Root:
        return Root(z, self.u + z)

    def misfit(self, root: Root) -> Vectors:
        linear = self.rhs - self.stages.apply(root.z)
        return linear if self.f is None else linear + self.f(root.v)

    def slopes(self, v: Vectors) -> Vectors | None:
        """Return those of F, if it is pointwise."""
        if self.f is None or self.linearised is not None:
            return None
        return value_and_slope(self.f, v)[1]

    def tangent(self, v: Vectors) -> Stages:
        """Return the equations linearised at v."""
        if self.linearised is not None:
            return dataclasses.replace(self.stages, matrices=self.linearised(v))
        slopes = self.slopes(v)
        return self.stages if slopes is None else self.stages.less_slope(slopes)

    def distance(self, root: Root, step: Vectors, misfit: Vectors, slopes: Vectors | None) -> Array:
        """Return how far each unknown may be from the root, given its next correction.

        A huge slope makes the correction tiny even far from it, so the misfit counts too.
        """
        if slopes is None:
            return step
        noise = ROUNDING * jnp.finfo(step.dtype).eps * abs(slopes * root.v)
        return jnp.maximum(abs(step), (abs(misfit) - noise) / self.stages.stiffness(step))

    def with_derivatives(self, root: Root) -> Root:
        """Give a root the derivatives of the equations, to any order."""
        root, fixed = lax.stop_gradient((root, self))
        slopes = fixed.slopes(root.v)
        held = jnp.zeros((), bool) if slopes is None else -slopes > fixed.stages.stiffness(root.z)
        solved = _Solved(self, root, fixed.u, held)
        change = implicit_root(jnp.zeros_like(root.z), _Solved.misfit, _Solved.solve, solved)
        return solved.moved(change)


class _Solved(NamedTuple):
    """The equations, their root without derivatives, and the nodes that a steep F holds still.

    The unknown for derivatives is the change in u + Z at those nodes, and in Z elsewhere.
    Either way it is the smaller, so no huge slope multiplies a difference that has cancelled.
    """

    equations: Equations
    root: Root
    fixed_u: Vectors
    held: Array

    def moved(self, change: Vectors) -> Root:
        drift = self.equations.u - self.fixed_u
        return Root(
            self.root.z + change - jnp.where(self.held, drift, 0.0),
            self.root.v + change + jnp.where(self.held, 0.0, drift),
        )

    def misfit(self, change: Vectors) -> Array:
        return self.equations.misfit(self.moved(change))

    def solve(self, change: Vectors, rhs: Vectors) -> Array:
        return self.equations.tangent(self.moved(change).v).solve(rhs)
