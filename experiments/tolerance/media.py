"""Families that are hard in space or in scale, answered by the Laplace transform."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .case import HIGHEST_PECLET, TIMES, Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Pulse, Step, respond
from .transforms import SLOPE, VALUE, Layer, Medium, Memory, Wall, total_flux

YEAR = 365.25 * 86400


def breakthrough(rng):
    """A front crosses a column and forms a boundary layer at its outlet."""
    # Fronts are sharp only near order 1, so half of the draws go there.
    order = draw_order(rng) if rng.random() < 0.5 else float(rng.choice([0.97, 0.995, 1.0]))
    peclet = HIGHEST_PECLET if rng.random() < 0.5 else log_uniform(rng, 10, HIGHEST_PECLET)
    length, crossing = log_uniform(rng, 0.1, 100), log_uniform(rng, 0.1, 100)
    p = length / crossing**order
    q = p * length / peclet
    ts = crossing * np.linspace(0.4, rng.uniform(1.2, 2), TIMES)
    # The middle station meets a front at an output time.
    xs = length * np.array([rng.uniform(0.05, 0.4), ts[4] / crossing * 0.99, 1 - 1 / peclet])
    problem = fc.Problem(
        order=order,
        diffusion=q,
        velocity=p,
        left=fc.Dirichlet(1.0),
        domain=(0.0, length),
        t_final=float(ts[-1]),
    )
    medium = Medium(Memory(order), [Layer(length, q, p)], VALUE, VALUE)
    label = describe(order=order, peclet=peclet, length=length)
    return Case(problem, ts, xs, label, lambda: respond(ts, (medium.inlet(xs), Step())))


def decades(rng):
    """A full slab drains through a fixed and a leaky wall, over eight decades of time."""
    order, t_final = draw_order(rng), log_uniform(rng, 1, 1e6)
    q, biot = log_uniform(rng, 0.01, 10) / t_final**order, log_uniform(rng, 0.1, 1e3)
    ts = times_after(0.0, 1e-8 * t_final, t_final)
    first_depth = min(np.sqrt(q * ts[0] ** order), 0.2)
    xs = np.array([first_depth * rng.uniform(0.3, 1), rng.uniform(0.2, 0.8), 1.0])
    problem = fc.Problem(
        order=order, diffusion=q, initial=1.0, right=fc.Robin(biot, 1.0, 0.0), t_final=t_final
    )
    medium = Medium(Memory(order), [Layer(1.0, q)], VALUE, Wall(biot, 1.0))
    drained = medium.as_initial(medium.band(xs, 0.0, 1.0))
    label = describe(order=order, t_final=t_final, biot=biot)
    return Case(problem, ts, xs, label, lambda: respond(ts, (drained, Step())))


def si_units(rng):
    """A decaying solute enters clay for some years, with storage and a tempered memory."""
    order, t_final = draw_order(rng), YEAR * log_uniform(rng, 10, 1e4)
    memory = Memory(
        order,
        storage=rng.uniform(0.05, 0.5),
        capacity=log_uniform(rng, 0.1, 10) * t_final ** (order - 1),
        tempering=log_uniform(rng, 0.1, 100) / t_final,
    )
    q, g = log_uniform(rng, 2e-11, 5e-10), log_uniform(rng, 0.01, 3) / t_final
    depth = (q / memory.symbol(1 / t_final)) ** 0.5
    length, p = depth * log_uniform(rng, 1, 100), log_uniform(rng, 0.01, 10) * q / depth
    level, stop = float(rng.choice([1e-9, 1e6])), t_final * rng.uniform(0.05, 0.7)
    ts = np.linspace(t_final / 50, t_final, TIMES)
    xs = depth * np.array([log_uniform(rng, 0.01, 0.2), rng.uniform(0.2, 0.6), 1.0])
    problem = fc.Problem(
        **memory._asdict(),
        diffusion=q,
        velocity=p,
        reaction=g,
        left=fc.Dirichlet(lambda t: level * jnp.heaviside(stop - t, 1.0)),
        right=fc.Neumann(0.0),
        domain=(0.0, length),
        t_final=t_final,
    )
    inlet = Medium(memory, [Layer(length, q, p, g)], VALUE, SLOPE).inlet(xs)
    label = describe(order=order, years=t_final / YEAR, q=q, length=length, level=level)
    return Case(problem, ts, xs, label, lambda: respond(ts, (inlet, Pulse(level, 0.0, stop))))


def layers(rng):
    """Four layers that differ in q, p and g. The second is a thin barrier, channel or sink."""
    order, width, contrast = draw_order(rng), up_to(rng, 0.03, 1e-4), up_to(rng, 10, 1e4)
    start, last = rng.uniform(0.15, 0.55), rng.uniform(0.65, 0.9)
    thin_q = 1 / contrast if rng.random() < 0.75 else contrast
    thin_g = log_uniform(rng, 1e-3, 3) / width
    stack = [
        Layer(start, 1.0, rng.uniform(0, 10), rng.uniform(0, 2)),
        Layer(start + width, thin_q, rng.uniform(0, 3), min(thin_g, 1e4)),
        Layer(last, log_uniform(rng, 0.1, 1), rng.uniform(-1, 10), rng.uniform(0, 2)),
        Layer(1.0, log_uniform(rng, 0.01, 1), rng.uniform(0, 10), log_uniform(rng, 0.1, 30)),
    ]

    def by_layer(name):
        def coefficient(x, t):
            value = getattr(stack[-1], name)
            for layer in reversed(stack[:-1]):
                value = jnp.where(x < layer.end, getattr(layer, name), value)
            return value

        return coefficient

    t_final = log_uniform(rng, 0.1, 10)
    ts = times_after(0.0, 1e-3 * t_final, t_final)
    near_thin = start + width * rng.choice([-1.0, 0.0, 0.5])
    xs = np.array([near_thin, start + width * rng.choice([1.0, 2.0]), rng.choice([last, 1.0])])
    problem = fc.Problem(
        order=order,
        diffusion=by_layer("diffusion"),
        velocity=by_layer("velocity"),
        reaction=by_layer("reaction"),
        left=fc.Dirichlet(1.0),
        right=fc.Neumann(0.0),
        t_final=t_final,
    )
    inlet = Medium(Memory(order), stack, VALUE, SLOPE).inlet(xs)
    label = describe(order=order, width=width, thin_q=thin_q, start=start)
    return Case(problem, ts, xs, label, lambda: respond(ts, (inlet, Step())))


def release(rng):
    """A point mass is let go in a closed box, and the flow piles it against the far wall."""
    order, peclet = draw_order(rng), up_to(rng, 1, HIGHEST_PECLET)
    position, mass = rng.uniform(0.1, 0.7), log_uniform(rng, 1e-3, 1e3)
    layer = Layer(1.0, 1 / peclet, 1.0)
    t_final = log_uniform(rng, 0.3, 3)
    ts = times_after(0.0, 0.01 * t_final, t_final)
    downstream = rng.choice([0.9, 1 - 0.5 / max(peclet, 10), 1.0])
    xs = np.array([rng.choice([0.0, position]), position + rng.uniform(0.01, 0.15), downstream])
    problem = fc.Problem(
        order=order,
        diffusion=layer.diffusion,
        velocity=layer.velocity,
        initial=fc.Point(position, mass),
        left=fc.Flux(0.0),
        right=fc.Flux(0.0),
        t_final=t_final,
    )
    medium = Medium(Memory(order), [layer], total_flux(layer), total_flux(layer))
    spread = medium.as_initial(medium.point(xs, position))
    label = describe(order=order, peclet=peclet, position=position)
    return Case(problem, ts, xs, label, lambda: respond(ts, (spread, Step(mass))))
