"""The same problems solved with NumPy and SciPy, and with pycaputo."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse import dia_array
from scipy.special import gamma


def second_difference(nx):
    """Return −∂²/∂x² at fourth order, in `solve_banded`'s layout, with three-point end rows."""
    bands = np.tile(np.array([[1.0], [-16], [30], [-16], [1]]) / 12, nx - 1)
    bands[2, [0, -1]], bands[1, 1], bands[3, -2], bands[0, 2], bands[4, -3] = 2, -1, -1, 0, 0
    return bands * nx**2


def example_two(order, t):
    """Return q, g and the source over sin πx."""
    q, g = np.exp(t), 1 - np.sin(2 * t)
    return q, g, (np.pi**2 * q + g) * t**2 + 2 * t ** (2 - order) / gamma(3 - order)


def numpy_two_level(order, nx, nt):
    """Return Example 2 at t = 1 on the inner nodes, by the paper's recurrence."""
    a, k = 1 - order, 1 / nt
    r = np.arange(nt) + a
    d = (r + 1) ** a - r**a
    f = 2 / (1 + a) * ((r + 1) ** (1 + a) - r ** (1 + a)) - ((r + 1) ** a + 3 * r**a) / 2
    scale = 2 * k**-order / gamma(2 - order)
    lags = scale * np.stack([f, d - f], axis=1).ravel()
    lags[0] += scale * a**a
    oldest = scale * ((r + 0.5) ** a - np.r_[0, r[1:] ** a])
    shape, stiffness = np.sin(np.pi * np.arange(1, nx) / nx), second_difference(nx)
    u, increments = np.zeros(nx - 1), np.zeros((2 * nt, nx - 1))
    for n in range(1, 2 * nt + 1):
        weights = lags[:n][::-1].copy()
        if n % 2:
            weights[0] = oldest[n // 2]
        q, g, source = example_two(order, (n / 2 + a) * k)
        shift = weights[-1] / (1 + 2 * a)
        bands = q * stiffness
        bands[2] += g + shift
        rhs = source * shape + shift * u - weights[:-1] @ increments[: n - 1]
        increments[n - 1] = (solve_banded((2, 2), bands, rhs, check_finite=False) - u) / (1 + 2 * a)
        u = u + increments[n - 1]
    return u


# Weideman's parameters for Talbot's contour of 14 points, without the conjugates.
_ANGLES = (np.arange(7) + 0.5) * np.pi / 7
_COT = 1 / np.tan(0.6407 * _ANGLES)
_POINTS = 14 * (0.5017 * _ANGLES * _COT - 0.6122 + 0.2645j * _ANGLES)
_WEIGHTS = -2j * np.exp(_POINTS) * (0.5017 * (_COT - 0.6407 * _ANGLES * (1 + _COT**2)) + 0.2645j)


def talbot_decay(order, initial):
    """Return u at t = 1 on the inner nodes for D^order u = u_xx, with compact differences."""
    stiffness = (len(initial) + 1) ** 2
    load = np.convolve(initial, [1 / 12, 10 / 12, 1 / 12], "same").astype(complex)
    total = 0
    for z, weight in zip(_POINTS, _WEIGHTS, strict=True):
        shift = z**order
        row = [shift / 12 - stiffness, 10 * shift / 12 + 2 * stiffness, shift / 12 - stiffness]
        bands = np.outer(row, np.ones(len(initial)))
        total = total + weight * shift / z * solve_banded((1, 1), bands, load, check_finite=False)
    return total.real


def pycaputo_trapezoid(coefficients, initial, order, nx, nt, grading):
    """Return u(·, 1) on the inner nodes, from `initial` times sin πx.

    With nx = None it follows the sine's amplitude alone, which is enough to tune the mesh.
    """
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    shape = np.sin(np.pi * np.arange(1, nx) / nx) if nx else np.ones(1)
    stiffness = second_difference(nx) if nx else np.pi**2 * np.eye(5, 1, -2)
    dense = dia_array((stiffness, range(2, -3, -1)), shape=(len(shape),) * 2).toarray()

    def source(t, y):
        q, g, s = coefficients(order, t)
        return s * shape - q * (dense @ y) - g * y

    @dataclasses.dataclass(frozen=True)
    class DirectSolve(Trapezoidal[Callable]):
        def solve(self, t, y0, c, r):
            q, g, s = coefficients(order, t)
            weight = np.ravel(c)[0]
            bands = weight * q * stiffness
            bands[2] += 1 + weight * g
            return solve_banded((2, 2), bands, r + weight * s * shape, check_finite=False)

    method = DirectSolve(
        ds=(CaputoDerivative(order),) * len(shape),
        control=make_graded_controller(tfinal=1.0, nsteps=nt, r=grading),
        source=source,
        source_jac=None,
        y0=(initial * shape,),
    )
    *_, last = evolve(method, dtinit=nt**-grading)
    return last.y
