"""Families that are hard in time, answered by the Laplace transform. No corner is declared."""

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from .case import TIMES, Case, describe, draw_order, log_uniform, times_after, up_to
from .inversion import Polyline, Pulse, Sine, Spike, respond
from .transforms import SLOPE, VALUE, Layer, Medium, Memory, total_flux


def _column(rng, memory, crossing, highest_peclet):
    """A layer of unit length that flow and diffusion together cross in about the given time."""
    peclet = log_uniform(rng, 0.1, highest_peclet)
    q = memory.symbol(1 / crossing) / (1 + peclet)
    return Layer(1.0, q, peclet * q)


def _problem(memory, layer, **fields):
    return fc.Problem(
        **memory._asdict(), diffusion=layer.diffusion, velocity=layer.velocity, **fields
    )


def _label(memory, layer, **parameters):
    return describe(order=memory.order, peclet=layer.velocity / layer.diffusion, **parameters)


def pulse(rng):
    """One short pulse at the inlet."""
    memory, t_final = Memory(draw_order(rng)), log_uniform(rng, 0.1, 1e3)
    layer = _column(rng, memory, t_final * log_uniform(rng, 0.03, 0.5), 200)
    start, width = t_final * rng.uniform(0.05, 0.8), t_final * up_to(rng, 0.01, 1e-4)
    ts = times_after(start, width * log_uniform(rng, 0.3, 10), t_final)
    xs = np.array([log_uniform(rng, 0.02, 0.2), rng.uniform(0.2, 0.8), 1.0])
    left = fc.Dirichlet(lambda t: jnp.where((t > start) & (t <= start + width), 1.0, 0.0))
    problem = _problem(memory, layer, left=left, right=fc.Neumann(0.0), t_final=t_final)
    inlet = Medium(memory, [layer], VALUE, SLOPE).inlet(xs)
    label = _label(memory, layer, width=width / t_final)
    return Case(problem, ts, xs, label, lambda: respond(ts, (inlet, Pulse(1.0, start, width))))


def source_pulse(rng):
    """A source that is a short triangle in time, within a band in space."""
    memory, t_final = Memory(draw_order(rng)), log_uniform(rng, 0.1, 1e3)
    layer = _column(rng, memory, t_final * log_uniform(rng, 0.1, 1), 30)
    peak, rise = t_final * rng.uniform(0.05, 0.8), t_final * up_to(rng, 0.01, 1e-4) / 2
    centre, radius = rng.uniform(0.2, 0.7), log_uniform(rng, 1e-3, 0.1)
    ts = times_after(peak - rise, rise * log_uniform(rng, 0.5, 4), t_final)
    xs = np.array([0.0, centre + radius * rng.choice([0.0, 1.0]), centre + rng.uniform(0.1, 0.25)])

    def source(x, t):
        triangle = jnp.maximum(0.0, 1 - jnp.abs(t - peak) / rise)
        return triangle * (jnp.abs(x - centre) < radius)

    problem = _problem(memory, layer, source=source, left=fc.Neumann(0.0), t_final=t_final)
    band = Medium(memory, [layer], SLOPE, VALUE).band(xs, centre - radius, centre + radius)
    triangle = Polyline(peak + rise * np.array([-1, 0, 1]), np.array([0.0, 1.0, 0.0]))
    label = _label(memory, layer, width=2 * rise / t_final, band=2 * radius)
    return Case(problem, ts, xs, label, lambda: respond(ts, (band, triangle)))


def pulse_train(rng):
    """A pump doses the inlet briefly in each period."""
    memory, t_final = Memory(draw_order(rng)), log_uniform(rng, 0.1, 1e3)
    layer = _column(rng, memory, t_final * log_uniform(rng, 0.1, 1), 100)
    period, width = t_final / rng.uniform(2.2, 8), t_final * up_to(rng, 0.02, 1e-4)
    starts = np.arange(0, t_final, period)
    # Half of the times follow the last whole dose closely, and the rest are spread over the run.
    last = starts[starts + 4 * width < t_final][-1]
    close = last + width * rng.uniform(0.2, 0.9) * np.geomspace(1, 4, TIMES // 2)
    ts = np.sort([*close, *(t_final * rng.uniform(0.05, 1, TIMES // 2 - 1)), t_final])
    xs = np.array([rng.choice([0.0, 0.05]), rng.uniform(0.1, 0.5), rng.uniform(0.9, 0.999)])
    left = fc.Flux(lambda t: jnp.where(t % period < width, 1.0, 0.0))
    problem = _problem(memory, layer, left=left, t_final=t_final)
    inlet = Medium(memory, [layer], total_flux(layer), VALUE).inlet(xs)
    doses = [(inlet, Pulse(1.0, start, width)) for start in starts]
    label = _label(memory, layer, pulses=len(starts), width=width / t_final)
    return Case(problem, ts, xs, label, lambda: respond(ts, *doses))


def time_spike(rng):
    """A smooth spike at the inlet, which no comparison in the data gives away."""
    order, t_final = draw_order(rng), log_uniform(rng, 0.1, 1e3)
    memory = Memory(order, tempering=log_uniform(rng, 0.1, 30) / t_final)
    layer = _column(rng, memory, t_final * log_uniform(rng, 0.03, 0.5), 200)
    centre, width = t_final * rng.uniform(0.05, 0.8), 1e-3 * t_final
    ts = times_after(centre - width, width * log_uniform(rng, 0.5, 20), t_final)
    xs = np.array([log_uniform(rng, 0.02, 0.2), rng.uniform(0.2, 0.8), 1.0])
    left = fc.Dirichlet(lambda t: jnp.exp(-(((t - centre) / width) ** 2)))
    problem = _problem(memory, layer, left=left, right=fc.Neumann(0.0), t_final=t_final)
    inlet = Medium(memory, [layer], VALUE, SLOPE).inlet(xs)
    label = _label(memory, layer, centre=centre / t_final)
    return Case(problem, ts, xs, label, lambda: respond(ts, (inlet, Spike(1.0, centre, width))))


def periodic(rng):
    """A daily wave enters the ground for up to a year, and the last day is read."""
    order, periods = draw_order(rng), up_to(rng, 5.0, 365.0)
    period, depths = float(rng.choice([1.0, 86400.0])), log_uniform(rng, 3, 50)
    frequency = 2 * np.pi / period
    memory = Memory(order)
    q = frequency**order / depths**2
    layer = Layer(1.0, q, rng.uniform(0, 1) * q * depths)
    ts = period * np.linspace(periods - 1, periods, TIMES)
    xs = np.array([rng.uniform(0.2, 1), rng.uniform(1, 3), depths]) / depths
    left = fc.Dirichlet(lambda t: jnp.sin(frequency * t))
    problem = _problem(memory, layer, left=left, right=fc.Neumann(0.0), t_final=float(ts[-1]))
    inlet = Medium(memory, [layer], VALUE, SLOPE).inlet(xs)
    label = _label(memory, layer, periods=periods, period=period)
    return Case(problem, ts, xs, label, lambda: respond(ts, (inlet, Sine(frequency))))


def series(rng):
    """A sampled record at the inlet of a mobile-immobile column, and a well that runs a while."""
    memory = Memory(draw_order(rng), storage=1.0, capacity=log_uniform(rng, 0.05, 5))
    t_final = log_uniform(rng, 1, 100)
    layer = _column(rng, memory, t_final * log_uniform(rng, 0.1, 1), 300)
    gaps = np.array([log_uniform(rng, 0.01, 1) for _ in range(11)])
    record = Polyline(0.9 * t_final * gaps.cumsum() / gaps.sum(), rng.uniform(0, 1, gaps.size))
    position, rate = rng.uniform(0.3, 0.7), (layer.velocity + layer.diffusion) * rng.uniform(0.2, 2)
    start, width = t_final * rng.uniform(0.1, 0.6), t_final * rng.uniform(0.1, 0.3)
    ts = np.linspace(t_final / TIMES, t_final, TIMES)
    xs = np.array([rng.uniform(0.01, 0.25), position, 1.0])

    def pumped(t):
        return rate * (jnp.heaviside(t - start, 0.0) - jnp.heaviside(t - start - width, 0.0))

    problem = _problem(
        memory,
        layer,
        source=fc.Point(position, pumped),
        left=fc.Dirichlet(fc.Series(record.times, record.values)),
        right=fc.Neumann(0.0),
        t_final=t_final,
    )
    medium = Medium(memory, [layer], VALUE, SLOPE)
    inputs = (medium.inlet(xs), record), (medium.point(xs, position), Pulse(rate, start, width))
    label = _label(memory, layer, capacity=memory.capacity, well=position)
    return Case(problem, ts, xs, label, lambda: respond(ts, *inputs))
