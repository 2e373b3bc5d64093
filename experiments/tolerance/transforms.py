"""The transfer functions of a layered medium.

Within a layer the transformed equation (φ(z) + g) U − q U″ + p U′ = 0 is solved by two
exponentials, and U and q U′ are continuous between layers. Every response is built from the
solution that meets the left condition and the one that meets the right condition. Each is carried
away from its own wall, the stable direction, with its exponential growth kept apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .inversion import Transform


class Memory(NamedTuple):
    order: float
    storage: float = 0.0
    capacity: float = 1.0
    tempering: float = 0.0

    def symbol(self, z):
        return self.storage * z + self.capacity * z * (z + self.tempering) ** (self.order - 1)


class Layer(NamedTuple):
    end: float  # it starts where the one before it ends, or at 0
    diffusion: float
    velocity: float = 0.0
    reaction: float = 0.0


class Wall(NamedTuple):
    """The condition a u + b u_x = data."""

    a: float
    b: float


VALUE = Wall(1.0, 0.0)
SLOPE = Wall(0.0, 1.0)


def total_flux(layer: Layer) -> Wall:
    """p u − q u_x, which points along +x at both ends."""
    return Wall(layer.velocity, -layer.diffusion)


class _Branch(NamedTuple):
    """A solution at the nodes, without the factor exp(growth) that it gains over each gap."""

    u: np.ndarray  # [node, frequency]
    flux: np.ndarray  # q u_x, [node, frequency]
    growth: np.ndarray  # [gap, frequency]

    def seen_from(self, origin: int, node: int) -> np.ndarray:
        """u at a node nearer to the branch's wall, on the scale that it has at the origin."""
        low, high = sorted((origin, node))
        return self.u[node] * np.exp(-self.growth[low:high].sum(axis=0))


def _carry(wall: Wall, layers: list[Layer], steps: np.ndarray, symbol: np.ndarray) -> _Branch:
    """Carry the solution that meets a wall's condition over the signed steps, one layer each."""
    u = [np.full_like(symbol, -wall.b)]
    flux = [np.full_like(symbol, wall.a * layers[0].diffusion)]
    growth = []
    for (_, q, p, g), step in zip(layers, steps, strict=True):
        sign, width = np.sign(step), abs(step)
        drift, decay = sign * p / (2 * q), (symbol + g) / q
        root = np.sqrt(drift**2 + decay)
        # root ± drift; the smaller comes from their product, since subtracting would lose it.
        large = root + abs(drift)
        rising, falling = (large, decay / large) if drift > 0 else (decay / large, large)
        faded = np.exp(-2 * root * width)
        sinh = -np.expm1(-2 * root * width) / (2 * root)
        u.append((faded + falling * sinh) * u[-1] + sign * sinh / q * flux[-1])
        flux.append(sign * q * decay * sinh * u[-2] + (faded + rising * sinh) * flux[-1])
        growth.append(rising * width)
    return _Branch(np.array(u), np.array(flux), np.array(growth))


@dataclass(frozen=True)
class Medium:
    """Layers between two walls. Its methods give the transfer from one input to the stations."""

    memory: Memory
    layers: list[Layer]
    left: Wall
    right: Wall

    def inlet(self, xs) -> Transform:
        """From the data of the left wall."""
        return self._from_inlet(xs, lambda branch: branch)

    def inlet_flux(self, xs) -> Transform:
        """Likewise to q u_x."""
        return self._from_inlet(xs, lambda branch: branch._replace(u=branch.flux))

    def _from_inlet(self, xs, shown):
        nodes = self._nodes(xs)

        def transfer(z):
            branch = self._from_right(nodes, z)
            slope = branch.flux[0] / self.layers[0].diffusion
            data = self.left.a * branch.u[0] + self.left.b * slope
            return np.array([shown(branch).seen_from(0, i) for i in nodes.searchsorted(xs)]) / data

        return transfer

    def point(self, xs, position: float) -> Transform:
        """From the strength of a point source."""
        return lambda z: self._jump(xs, z, position, in_u=0.0, in_flux=-1.0)

    def band(self, xs, start: float, end: float) -> Transform:
        """From a source that is uniform on (start, end), within one layer."""
        inside = np.array([[start <= x < end] for x in xs])
        reaction = self._layer_after(start).reaction

        def transfer(z):
            # A constant solves the equation in the band; two more solutions mend its jumps.
            mended = inside + self._jump(xs, z, start, -1.0, 0.0) + self._jump(xs, z, end, 1.0, 0.0)
            return mended / (self.memory.symbol(z) + reaction)

        return transfer

    def as_initial(self, source: Transform) -> Transform:
        """From a `Step` as high as the initial data, which have the shape of that source."""
        return lambda z: source(z) * self.memory.symbol(z)

    def _jump(self, xs, z, position, in_u, in_flux):
        """The solution whose u and q u_x jump at a position, which counts as lying to the right."""
        nodes = self._nodes([*xs, position])
        at = nodes.searchsorted(position)
        left, right = self._from_left(nodes, z), self._from_right(nodes, z)
        wronskian = right.u[at] * left.flux[at] - left.u[at] * right.flux[at]

        def value(node):
            own, other = (left, right) if node < at else (right, left)
            return own.seen_from(at, node) * (in_u * other.flux[at] - in_flux * other.u[at])

        return np.array([value(node) for node in nodes.searchsorted(xs)]) / wronskian

    def _nodes(self, points):
        return np.unique([0.0, *points, *(layer.end for layer in self.layers)])

    def _layer_after(self, x):
        return next(layer for layer in self.layers if x < layer.end)

    def _from_left(self, nodes, z):
        layers = [self._layer_after(x) for x in nodes[:-1]]
        return _carry(self.left, layers, np.diff(nodes), self.memory.symbol(z))

    def _from_right(self, nodes, z):
        layers = [self._layer_after(x) for x in nodes[:-1]]
        branch = _carry(self.right, layers[::-1], np.diff(nodes[::-1]), self.memory.symbol(z))
        return _Branch(*(part[::-1] for part in branch))
