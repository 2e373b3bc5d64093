"""Problems on the unit square with u = 0 on its sides, solved without the package.

Their solutions continue past the sides as odd functions, which gives the differences their full
order there, and makes a sine series the reference.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pde
from pymittagleffler import mittag_leffler
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

STATIONS = np.arange(1, 8) / 8  # on each axis, so grids have a multiple of 8 cells
ORDER = 0.6
FRONT = {"diffusion": 0.01, "t_final": 5.0}


def initial(x, y):
    return jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y)


def varying(x, y, t=0.0):
    return 5.5 + 4.5 * jnp.cos(jnp.pi * x) * jnp.cos(2 * jnp.pi * y)


def two_phases(x, y):
    return 0.4 * initial(2 * x, y) + 0.2 * initial(x, 2 * y) + 0.1 * initial(x, y)


def at_stations(inner):
    stride = (len(inner) + 1) // 8
    return inner[stride - 1 :: stride, stride - 1 :: stride]


def decay_by_sines(diffusion, waves=56):
    """Return u at t = 1 from a Galerkin method, whose modes decay by Mittag-Leffler."""
    x, k = (np.arange(2 * waves) + 0.5) / (2 * waves), np.pi * np.arange(1, waves + 1)
    values, slopes = np.sin(np.outer(x, k)), k * np.cos(np.outer(x, k))
    q = np.broadcast_to(diffusion(x[:, None], x), (len(x), len(x))).reshape(-1, 1)
    gradients = (np.kron(slopes, values), np.kron(values, slopes))
    rates, modes = eigh(sum(g.T @ (q * g) for g in gradients) / waves**2)
    weights = modes @ (mittag_leffler(-rates.astype(complex), ORDER, 1.0).real * modes[0])
    sines = np.sin(np.outer(STATIONS, k))
    return sines @ weights.reshape(waves, waves) @ sines.T


def _compact(cells):
    """Return the stiffness and mass of the nine-point scheme, which needs a constant q."""
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells - 1,) * 2)
    mass = sparse.eye(cells - 1) - second / 12
    stiffness = sparse.kron(second, mass) + sparse.kron(mass, second)
    return stiffness * cells**2, sparse.kron(mass, mass)


def _flux_form(cells, diffusion):
    """Return 4/3 of the three-point flux form at the spacing h, less 1/3 of it at 2h."""
    inner, identity, stiffness = np.arange(1, cells) / cells, sparse.eye(cells - 1), 0
    for reach, weight in ((1, 4 / 3), (2, -1 / 3)):
        nodes = np.arange(1 - reach, cells + reach)
        mirrored = np.where(nodes > cells, 2 * cells - nodes, abs(nodes))
        signs = np.where(mirrored == nodes, 1.0, -1.0)[:, None]
        continued = signs * (mirrored[:, None] == np.arange(1, cells))
        slope = sparse.csr_array(continued[reach:] - continued[:-reach])
        plain = np.eye(len(nodes))[:, reach:-reach]
        divergence = sparse.csr_array(plain[reach:] - plain[:-reach]).T
        middles = (nodes[reach:] - reach / 2) / cells
        for order, q in (
            (1, diffusion(middles[:, None], inner)),
            (-1, diffusion(inner[:, None], middles)),
        ):
            left, right = (sparse.kron(*(part, identity)[::order]) for part in (divergence, slope))
            stiffness += weight * (cells / reach) ** 2 * left @ sparse.diags(np.ravel(q)) @ right
    return stiffness, sparse.eye((cells - 1) ** 2)


def talbot_points(count):
    """Return those of Weideman's contour for t = 1, and their weights."""
    angles = (np.arange(count) + 0.5) * np.pi / count
    cot = 1 / np.tan(0.6407 * angles)
    zs = 2 * count * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    return zs, -2j * np.exp(zs) * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)


def talbot(cells, points, diffusion=None):
    """Return a function that gives u at t = 1, with Talbot's contour. Assembly is left out."""
    stiffness, mass = _compact(cells) if diffusion is None else _flux_form(cells, diffusion)
    inner = np.arange(1, cells) / cells
    load = mass @ np.ravel(initial(inner[:, None], inner)).astype(complex)
    zs, weights = talbot_points(points)

    def run():
        total = 0
        for z, weight in zip(zs, weights, strict=True):
            factors = splu((z**ORDER * mass + stiffness).tocsc(), permc_spec="MMD_AT_PLUS_A")
            total += weight * z ** (ORDER - 1) * factors.solve(load)
        return at_stations(total.real.reshape(cells - 1, cells - 1))

    return run


def front_by_sines(cells=64):
    """Return Allen–Cahn's u at the final time, from collocation on sines."""
    x, k = np.arange(1, cells) / cells, np.pi * np.arange(1, cells)
    sines = np.sin(np.outer(x, k))
    second = -FRONT["diffusion"] * sines * k**2 @ sines * 2 / cells

    def rate(t, flat):
        u = flat.reshape(len(x), -1)
        return np.ravel(second @ u + u @ second + u - u**3)

    start = np.ravel(two_phases(x[:, None], x))
    found = solve_ivp(rate, (0, FRONT["t_final"]), start, "DOP853", rtol=1e-12, atol=1e-12)
    return at_stations(found.y[:, -1].reshape(len(x), -1))


def front_by_diffrax(cells, solver, tolerance):
    """Return a function that gives the same by the method of lines, at fourth order."""
    inner = np.arange(1, cells) / cells

    def along_x(u):
        zero = jnp.zeros_like(u[:1])
        v = jnp.concatenate([-u[:1], zero, u, zero, -u[-1:]])
        return (16 * (v[1:-3] + v[3:-1]) - v[:-4] - v[4:] - 30 * u) * (cells**2 / 12)

    def rate(t, u, _):
        return FRONT["diffusion"] * (along_x(u) + along_x(u.T).T) + u - u**3

    @jax.jit
    def run(start):
        control = diffrax.PIDController(tolerance, tolerance, pcoeff=0.3, icoeff=0.4)
        term, end = diffrax.ODETerm(rate), FRONT["t_final"]
        options = {"stepsize_controller": control, "max_steps": 10**6}
        return at_stations(
            diffrax.diffeqsolve(term, solver, 0.0, end, None, start, **options).ys[0]
        )

    start = two_phases(inner[:, None], inner)
    return lambda: run(start)


def front_by_py_pde(cells):
    """Likewise at second order, which is all that py-pde has, in its longest stable steps."""
    grid = pde.CartesianGrid([(0, 1), (0, 1)], cells)
    start = np.asarray(two_phases(*np.moveaxis(grid.cell_coords, -1, 0)))
    equation = pde.PDE({"u": f"{FRONT['diffusion']} * laplace(u) + u - u**3"}, bc={"value": 0})
    steps = int(FRONT["t_final"] * FRONT["diffusion"] * cells**2 / 0.24)
    solver = pde.EulerSolver(equation, backend="numba", adaptive=False)
    march = solver.make_stepper(pde.ScalarField(grid, start), FRONT["t_final"] / steps)
    places = np.stack(np.meshgrid(STATIONS, STATIONS, indexing="ij"), axis=-1)
    corners = np.rint(places * cells).astype(int)

    def run():
        field = pde.ScalarField(grid, start)
        march(field, 0.0, FRONT["t_final"])
        around = [field.data[corners[..., 0] - i, corners[..., 1] - j] for i, j in np.ndindex(2, 2)]
        return np.mean(around, axis=0)

    return run
