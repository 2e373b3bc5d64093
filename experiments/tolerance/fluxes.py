"""Families with a nonlinear flux, in the domain or through its walls."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to


def cole_hopf(q, mean, ts, xs):
    """Solve Burgers' equation from mean + sin 2πx: u is a weighted mean of its initial values."""

    def at(t):
        reach = t + 13 * np.sqrt(q * t)  # beyond it the weights are below exp(−40)
        offsets = np.linspace(-reach, reach, 4001)
        origins = 2 * np.pi * ((xs - mean * t)[:, None] + offsets)
        exponents = (np.cos(origins) / (2 * np.pi) - offsets**2 / (2 * t)) / (2 * q)
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        return mean + np.average(np.sin(origins), axis=1, weights=weights)

    return np.array([at(t) for t in ts])


def burgers(rng):
    """A sine steepens into a shock that drifts along a periodic axis, at order 1."""
    q, mean, t_final = 1 / up_to(rng, 10.0, 500.0), rng.uniform(0, 0.3), rng.uniform(0.3, 1)
    ts = np.linspace(t_final / TIMES, t_final, TIMES)
    xs = np.array([0.0, rng.uniform(0.1, 0.45), 0.5 + mean * ts[7] + q * rng.uniform(-2, 2)])
    problem = fc.Problem(
        order=1.0,
        diffusion=q,
        flux=lambda u, u_x, x, t: u**2 / 2,
        initial=lambda x: mean + jnp.sin(2 * jnp.pi * x),
        left=fc.Periodic(),
        right=fc.Periodic(),
        t_final=t_final,
    )
    label = describe(order=1.0, q=q, mean=mean, t_final=t_final)
    return Case(problem, ts, xs, label, lambda: cole_hopf(q, mean, ts, xs))


class _Chosen(NamedTuple):
    """u = 2 + t^order cos kx + t² tanh((x − centre) / width) / 2, and its derivatives."""

    order: float
    k: float
    centre: float
    width: float

    @classmethod
    def draw(cls, rng):
        k, centre, width = rng.uniform(2, 12), rng.uniform(0.2, 0.8), log_uniform(rng, 0.02, 0.3)
        return cls(draw_order(rng), k, centre, width)

    def front(self, x, xp=jnp):
        return xp.tanh((x - self.centre) / self.width)

    def u(self, x, t, xp=jnp):
        return 2 + t**self.order * xp.cos(self.k * x) + t**2 * self.front(x, xp) / 2

    def u_x(self, x, t):
        ripple = -self.k * t**self.order * jnp.sin(self.k * x)
        return ripple + t**2 * (1 - self.front(x) ** 2) / (2 * self.width)

    def u_xx(self, x, t):
        ripple = -(self.k**2) * t**self.order * jnp.cos(self.k * x)
        return ripple - t**2 * self.front(x) * (1 - self.front(x) ** 2) / self.width**2

    def memory(self, x, t):
        ripple = math.gamma(1 + self.order) * jnp.cos(self.k * x)
        return ripple + t ** (2 - self.order) * self.front(x) / math.gamma(3 - self.order)

    def case(self, rng, label, **fields):
        ts = times_after(0.0, log_uniform(rng, 1e-6, 0.05), 1.0)
        xs = np.array([0.0, self.centre + self.width * rng.uniform(-0.5, 0.5), 1.0])
        problem = fc.Problem(order=self.order, initial=2.0, **fields)
        return Case(problem, ts, xs, label, lambda: self.u(xs, ts[:, None], np))


def swelling(rng):
    """All the diffusion is in the flux, and grows with u by a factor of up to 400."""
    chosen, q, growth = _Chosen.draw(rng), log_uniform(rng, 0.01, 1), up_to(rng, 0.3, 2.0)

    def diffusion(u):
        return q * jnp.exp(growth * (u - 2))

    def source(x, t):
        bend = chosen.u_xx(x, t) + growth * chosen.u_x(x, t) ** 2
        return chosen.memory(x, t) - diffusion(chosen.u(x, t)) * bend

    return chosen.case(
        rng,
        describe(**chosen._asdict(), q=q, growth=growth),
        diffusion=0.0,
        flux=lambda u, u_x, x, t: -diffusion(u) * u_x,
        source=source,
        left=fc.Dirichlet(lambda t: chosen.u(0.0, t)),
        right=fc.Flux(lambda t: diffusion(chosen.u(1.0, t)) * chosen.u_x(1.0, t)),
    )


def radiation(rng):
    """One wall radiates like u⁴, and the other takes up u at a rate that saturates."""
    chosen, q = _Chosen.draw(rng), log_uniform(rng, 0.01, 1)
    emission, uptake = q * up_to(rng, 0.01, 100.0), q * log_uniform(rng, 0.1, 100)

    def wall(x, inward, loss):
        def value(t):
            return -inward * q * chosen.u_x(x, t) - loss(chosen.u(x, t), t)

        return fc.Flux(value, nonlinear=loss)

    return chosen.case(
        rng,
        describe(**chosen._asdict(), q=q, emission=emission),
        diffusion=q,
        source=lambda x, t: chosen.memory(x, t) - q * chosen.u_xx(x, t),
        left=wall(0.0, 1.0, lambda u, t: -emission * u**4),
        right=wall(1.0, -1.0, lambda u, t: -uptake * (1 + t) * u / (1 + u)),
    )
