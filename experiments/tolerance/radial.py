"""Families in a sphere and a cylinder, answered by the Laplace transform."""

import numpy as np
from scipy.special import ive, kve

import fcdr_jax as fc

from .case import Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Step, Transform, respond


def left_in_sphere(order, q, biot, radii) -> Transform:
    """From a uniform load of the unit sphere, on whose surface biot · u + u_r = 0."""
    r = np.maximum(radii, 1e-30)[:, None]

    def transfer(z):
        k = np.sqrt(z**order / q)
        # sinh(kr) / r, and the surface's condition on it, both without the factor exp(k) / 2.
        inside = -np.expm1(-2 * k * r) / r * np.exp(k * (r - 1))
        surface = k * (1 + np.exp(-2 * k)) - (biot - 1) * np.expm1(-2 * k)
        return 1 - biot * inside / surface

    return transfer


def sphere(rng):
    """A loaded bead of any size gives up a drug through a film, over six decades of time."""
    order, biot = draw_order(rng), up_to(rng, 0.3, 1e4)
    radius, t_final = log_uniform(rng, 1e-6, 1), log_uniform(rng, 1, 1e6)
    rate = log_uniform(rng, 0.01, 1) / t_final**order
    ts = times_after(0.0, 1e-6 * t_final, t_final)
    shares = np.array([0.0, rng.uniform(0.2, 0.8), 1 - log_uniform(rng, 1e-3, 0.1), 1.0])
    problem = fc.Problem(
        order=order,
        geometry="sphere",
        domain=(0.0, radius),
        diffusion=rate * radius**2,
        initial=1.0,
        right=fc.Robin(biot / radius, 1.0, 0.0),
        t_final=t_final,
    )
    left = left_in_sphere(order, rate, biot, shares)
    label = describe(order=order, biot=biot, radius=radius)
    return Case(problem, ts, radius * shares, label, lambda: respond(ts, (left, Step())))


def around_well(order, q, discharge, bore, radii) -> Transform:
    """From the total flux through a bore, in the flow discharge / r, with u = 0 at r = 1.

    The transform is r^ν times a modified Bessel function of order ν = discharge / 2q.
    """
    nu, r = discharge / (2 * q), radii[:, None]

    def transfer(z):
        k = np.sqrt(z**order / q)

        def mirrored(degree, r):
            """The multiple of I that cancels K at r = 1, scaled like kve(degree, kr)."""
            fading = np.exp((k + k.real) * (r - 1))
            return kve(nu, k) * ive(degree, k * r) / ive(nu, k) * fading

        u = (r / bore) ** nu * (kve(nu, k * r) - mirrored(nu, r)) * np.exp(k * (bore - r))
        return u / (q * k * (kve(nu + 1, k * bore) + mirrored(nu + 1, bore)))

    return transfer


def hollow_cylinder(rng):
    """A well, as thin as a thousandth of the domain, injects a solute into a radial flow."""
    order, bore, q = draw_order(rng), up_to(rng, 0.5, 1e-3), log_uniform(rng, 0.01, 1)
    discharge, flux = q * log_uniform(rng, 0.1, 20), log_uniform(rng, 0.1, 10)
    ts = times_after(0.0, log_uniform(rng, 1e-5, 1e-2), 1.0)
    xs = bore ** np.array([1.0, rng.uniform(0.5, 0.95), rng.uniform(0.02, 0.3)])
    problem = fc.Problem(
        order=order,
        geometry="cylinder",
        domain=(bore, 1.0),
        diffusion=q,
        velocity=lambda r, t: discharge / r,
        left=fc.Flux(flux),
    )
    well = around_well(order, q, discharge, bore, xs)
    label = describe(order=order, bore=bore, q=q, discharge=discharge)
    return Case(problem, ts, xs, label, lambda: respond(ts, (well, Step(flux))))
