"""The problems of the tolerance study. Their answers owe nothing to the package.

The cases of a family differ only in their numbers, so each family compiles once.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from . import (
    closed_forms,
    eigenfunctions,
    fluxes,
    forcing,
    kinetics,
    media,
    memories,
    mixing,
    operators,
    planes,
    quantities,
    radial,
    systems,
    waves,
)
from .case import TIMES, Case
from .inversion import Pulse, Sine, Step, respond
from .transforms import SLOPE, VALUE, Layer, Medium, Memory

SEED = 3  # it gives the first 15 families orders 0.05 and 1, and order 1 at the top Péclet number
RTOLS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Case]
    rtols: tuple[float, ...]  # one for each case


def _families(rtols, *draws):
    return {draw.__name__: Family(draw, rtols) for draw in draws}


# A box costs seconds a case, so it has fewer of them.
FAMILIES = {
    **_families(
        3 * RTOLS,
        *(media.breakthrough, media.decades, media.si_units, media.layers, media.release),
        *(forcing.pulse, forcing.source_pulse, forcing.pulse_train, forcing.time_spike),
        *(forcing.periodic, forcing.series),
        *(closed_forms.space_spike, closed_forms.growth, closed_forms.fisher),
        closed_forms.manufactured,
        *(eigenfunctions.ring, radial.sphere, radial.hollow_cylinder),
        *(fluxes.burgers, fluxes.swelling, fluxes.radiation),
        *(systems.chain, systems.exchange),
        *(kinetics.relaxation, kinetics.power_sink, kinetics.oscillator, kinetics.robertson),
        *(memories.terms, memories.distributed, memories.stagnant_zones, memories.porosity),
        *(memories.wave, memories.damped, memories.variable_order, memories.crossing),
        memories.mixed_parts,
        *(waves.offset_wave, waves.offset_spring, waves.faint_growth, waves.chaos),
        *(quantities.permeation, quantities.coated_sphere, quantities.arrival, quantities.front),
        *(operators.graph, operators.riesz, operators.schrodinger, operators.cahn_hilliard),
    ),
    **_families(
        RTOLS,
        *(eigenfunctions.plate, eigenfunctions.pellet),
        *(planes.quench, planes.wexler, planes.strip, planes.layered_box, planes.shear),
        *(mixing.vortex, mixing.allen_cahn, systems.exchange_box, memories.membrane),
        quantities.tile,
        operators.l_shape,
    ),
    **_families(RTOLS[1::2], eigenfunctions.brick),
}


def cases(family: str, count: int | None = None) -> list[Case]:
    """Return the first cases of a family. Each is seeded by the family's name and its own index."""
    (draw, rtols), name = FAMILIES[family], zlib.crc32(family.encode())
    return [
        replace(draw(np.random.default_rng([SEED, name, index])), rtol=rtol)
        for index, rtol in enumerate(rtols[:count])
    ]


def _ordinary(label, order, layer, inlet, signal, station, ts):
    problem = fc.Problem(
        order=order,
        diffusion=layer.diffusion,
        velocity=layer.velocity,
        left=fc.Dirichlet(inlet),
        right=fc.Neumann(0.0),
        domain=(0.0, layer.end),
        t_final=float(ts[-1]),
    )
    xs = np.array([station])
    transfer = Medium(Memory(order), [layer], VALUE, SLOPE).inlet(xs)
    return Case(problem, ts, xs, label, lambda: respond(ts, (transfer, signal)))


# Everyday problems that a fixed grid gets wrong, each read at one station.
ORDINARY: list[Case] = [
    _ordinary(
        "short pulse",
        order=0.8,
        layer=Layer(4.0, 0.1, 0.5),
        inlet=lambda t: jnp.where((t > 8) & (t <= 8.01), 1.0, 0.0),
        signal=Pulse(1.0, 8.0, 0.01),
        station=0.5,
        ts=np.linspace(8.2, 10, TIMES),
    ),
    _ordinary(
        "long pulse",
        order=0.8,
        layer=Layer(4.0, 0.1, 0.5),
        inlet=lambda t: jnp.where(t <= 2, 1.0, 0.0),
        signal=Pulse(1.0, 0.0, 2.0),
        station=0.5,
        ts=np.linspace(0.5, 10, TIMES),
    ),
    _ordinary(
        "six decades",
        order=0.5,
        layer=Layer(100.0, 1.0),
        inlet=1.0,
        signal=Step(),
        station=1.0,
        ts=np.geomspace(0.01, 1e4, TIMES),
    ),
    _ordinary(
        "SI units",
        order=0.7,
        layer=Layer(0.5, 1.8e-10),
        inlet=1.0,
        signal=Step(),
        station=0.01,
        ts=media.YEAR * np.linspace(1, 50, TIMES),
    ),
    _ordinary(
        "sharp front",
        order=0.95,
        layer=Layer(1.25, 0.01, 1.0),
        inlet=1.0,
        signal=Step(),
        station=1.0,
        ts=np.linspace(0.5, 2, TIMES),
    ),
    _ordinary(
        "a year of days",
        order=0.8,
        layer=Layer(6.0, 1.0),
        inlet=lambda t: jnp.sin(2 * jnp.pi * t),
        signal=Sine(2 * np.pi),
        station=0.5,
        ts=np.linspace(364, 365, TIMES),
    ),
]
