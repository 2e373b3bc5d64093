"""The iteration within a Radau step: its branch, its precision and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad
from scipy.optimize import brentq

import fcdr_jax as fc
from fcdr_jax._jax.implicit import implicit_root
from fcdr_jax._jax.lanes import one_lane
from fcdr_jax._jax.staging import stage
from fcdr_jax._methods.equations import Equations
from fcdr_jax._methods.newton import newton
from fcdr_jax._methods.stages import Stages
from fcdr_jax._methods.tableau import radau_iia
from fcdr_jax._model.links import Links
from fcdr_jax._model.reaction import Reaction
from fcdr_jax._space.elements.axis import Numbering
from fcdr_jax._space.elements.matrix import ElementMatrix

pytestmark = pytest.mark.filterwarnings("ignore::fcdr_jax.AccuracyWarning")

OK, FAILED = fc.Status.OK, fc.Status.NOT_CONVERGED
DEFAULTS = {
    **dict.fromkeys(
        ("monod", "root", "power", "entropy", "hill", "growth", "cubic", "source"), 0.0
    ),
    "half": 1e-3,
    "exponent": 0.3,
    "order": 1.0,
    "initial": 1.0,
    "t_final": 1.0,
    "held": 1.0,
}


def reactor(p):
    """Every kind of term at once, so that all the cases share one compiled march."""

    def terms(u, x, t):
        kinds = {
            "monod": -u / (p["half"] + u),
            "root": -jnp.sqrt(jnp.maximum(u, 0)),
            "power": -(u ** p["exponent"]),
            "entropy": u * jnp.log(u / 2),
            "hill": -(u**2) / (p["half"] ** 2 + u**2),
            "growth": u * (1 - u),
            "cubic": u * (1 - u) * (u - 0.3),
        }
        return sum(jnp.where(p[name] != 0, p[name] * term, 0.0) for name, term in kinds.items())

    return fc.Problem(
        order=p["order"],
        initial=p["initial"],
        source=p["source"],
        t_final=p["t_final"],
        left=fc.Neumann(),
        right=fc.Robin(p["held"], 1 - p["held"], p["held"]),
        nonlinear=terms,
    )


def run(*cases):
    """Return u(0) and u(7/8) at the end, and the statuses, on the default 64 cells."""
    cases = [jax.tree.map(jnp.asarray, DEFAULTS | case) for case in cases]
    runs = [fc.solve(reactor(case), 64, 32, fc.Radau(), xs=[0, 7 / 8]) for case in cases]
    return np.array([run.u[-1] for run in runs]), [int(run.status) for run in runs]


def steady(sink):
    """Return u(7/8) where u″ = sink(u), u(1) = 1, and u and u′ vanish together further in."""

    def depth(u):
        return quad(lambda v: (2 * quad(sink, 0, v, points=[v / 1e3])[0]) ** -0.5, u, 1)[0]

    return brentq(lambda u: depth(u) - 1 / 8, 0.05, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "sink"),
    [
        ({"monod": 20.0}, lambda u: 20 * u / (1e-3 + u)),
        ({"monod": 20.0, "half": 1e-6}, lambda u: 20 * u / (1e-6 + u)),
        ({"monod": 20.0, "half": 1e-6, "initial": 0.0}, lambda u: 20 * u / (1e-6 + u)),
        ({"monod": 20.0, "order": 0.6, "t_final": 1e6}, lambda u: 20 * u / (1e-3 + u)),
        ({"monod": 20.0, "growth": 5.0}, lambda u: 20 * u / (1e-3 + u) - 5 * u * (1 - u)),
        ({"root": 40.0, "t_final": 5.0}, lambda u: 40 * u**0.5),
        ({"root": 40.0, "order": 0.5, "t_final": 1e8}, lambda u: 40 * u**0.5),
        ({"power": 40.0}, lambda u: 40 * u**0.3),
        ({"power": 40.0, "initial": 0.0}, lambda u: 40 * u**0.3),
        ({"entropy": 50.0, "initial": 0.0}, lambda u: -50 * u * np.log(u / 2)),
        ({"hill": 20.0, "initial": 0.0}, lambda u: 20 * u**2 / (1e-6 + u**2)),
        ({"hill": 20.0, "half": 1e-6}, lambda u: 20 * u**2 / (1e-12 + u**2)),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_a_sink_reaches_its_steady_profile(case, sink):
    (u,), status = run(case)
    assert status == [OK]
    np.testing.assert_allclose(u, [0, steady(sink)], atol=2e-4)


def test_leaving_the_domain_of_f_fails():
    closed = {"power": 1.0, "held": 0.0}
    _, status = run(
        closed | {"source": -2.0}, closed | {"initial": -1.0}, closed | {"initial": 0.0}
    )
    assert status == [FAILED, FAILED, OK]


def test_a_hill_sink_stops_at_zero_unless_the_data_go_below_it():
    closed = {"hill": 20.0, "half": 1e-6, "held": 0.0}
    u, status = run(closed, closed | {"initial": -1.0}, closed | {"source": -1.0, "initial": 0.0})
    assert status == [OK] * 3
    np.testing.assert_allclose(u[:, 0], [0, -21, -21], atol=1e-3)


def test_long_steps_keep_a_bistable_term_in_its_well():
    starts = np.array([-0.5, 0.05, 0.25, 0.35, 0.6, 0.9, 2.0])
    u, _ = run(*({"cubic": 1e8, "held": 0.0, "initial": start} for start in starts))
    np.testing.assert_allclose(u[:, 0], starts > 0.3, atol=1e-6)


@pytest.mark.core
@pytest.mark.parametrize(
    ("f", "end", "expected"),
    [
        (lambda u: u / (1e-6 + u), -1.0, True),
        (lambda u: u / (1e-6 + u), -1e-7, False),
        (lambda u: u / (0.1 + u) ** 2, -1.0, True),
        (lambda u: u * (0.1 + u) ** -2.0, -1.0, True),
        (lambda u: (u / (jnp.array([0.1, 5.0]) + u)).sum(), -1.0, True),
        (lambda u: 1 / u, -1.0, True),
        (lambda u: jnp.where(u > 0, u / (0.1 + u), 0.0), -1.0, False),
        (lambda u: u / (1 - jnp.exp(-u)), -1.0, False),
    ],
)
def test_poles_are_read_from_the_denominators(f, end, expected):
    reaction = Reaction(one_lane(stage(lambda u, x, t: f(u), (), (), ())), (jnp.zeros((1, 1)),))
    start = jnp.ones((1, 1, 1))
    assert reaction.crosses_pole(start[0], start, end * start).item() == expected


@pytest.mark.slow
def test_gradient_through_a_dead_core_matches_the_closed_form():
    def station(p):
        problem = fc.Problem(
            order=1.0,
            initial=0.0,
            left=fc.Neumann(),
            right=fc.Dirichlet(1.0),
            nonlinear=lambda u, x, t: -p[0] * u ** p[1],
        )
        return fc.solve(problem, 64, 16, fc.Radau(), xs=[7 / 8]).u[-1, 0]

    def exact(p):
        rate, power = p
        return (1 - (1 - power) * jnp.sqrt(rate / (2 + 2 * power)) / 8) ** (2 / (1 - power))

    gradient = jax.jit(jax.grad(station))
    for p in jnp.array([[40.0, 0.5], [40.0, 0.3]]):
        np.testing.assert_allclose(gradient(p), jax.grad(exact)(p), rtol=2e-3)


def test_a_precision_bounds_the_error_of_both_iterations():
    nodes, precisions = 6, jnp.array([1e-3, 1e-6, 1e-9])
    rates = np.array([1.0, 1.5, 2.0])
    zero, one = jnp.zeros((1, 1, nodes, 1)), jnp.ones((1, nodes, 1))
    layout = jnp.ones((1, 2, nodes, nodes, 1)), (1, nodes), (Numbering(nodes - 1, False, -2),)
    matrix = ElementMatrix(
        (zero,), (zero,), (None,), one, 0 * one, one, None, *layout, Links.among_all(1)
    )
    shifts = tuple(jnp.array([value]) for value in radau_iia(3).points)
    stages, ones = Stages(shifts, matrix, radau_iia(3), "auto", precisions), jnp.ones((3, nodes, 3))
    coupling = np.linalg.inv(radau_iia(3).matrix)

    @jax.jit
    def both():
        linear = stages.less_slope(-rates[:, None, None] * ones).solve(ones)
        root, _ = newton(Equations(stages, 0 * ones, ones[:1], lambda v: -(v**2)), 0 * ones, 1)
        return linear, root.z

    linear, nonlinear = both()
    root = np.zeros(3)
    for _ in range(20):
        root -= np.linalg.solve(coupling + np.diag(2 + 2 * root), coupling @ root + (1 + root) ** 2)
    exact = np.linalg.solve(coupling + np.diag(rates), np.ones(3))
    for found, expected, scale in ((linear, exact, exact.max()), (nonlinear, root, 1.5)):
        errors = abs(found - expected[:, None, None]).max((0, 1))
        assert (errors < 3 * precisions * scale).all()
        assert errors[0] > 1e-9  # so it did stop early


@pytest.mark.core
@pytest.mark.parametrize("loop", ["scan", "while"])
def test_a_root_keeps_its_higher_derivatives_within_loops(loop):
    def cube_root(a):
        found = jnp.cbrt(lax.stop_gradient(a))
        return implicit_root(found, lambda a, z: a - z**3, lambda a, z, b: b / (3 * z**2), a)

    def ninth_root(a):
        if loop == "scan":
            return lax.scan(lambda a, _: (cube_root(a), None), a, length=2)[0]
        return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, cube_root(s[1])), (0, a))[1]

    derive = jax.grad if loop == "scan" else jax.jacfwd
    at = np.array([0.5, 2.0])
    third = jax.jit(jax.vmap(derive(derive(derive(ninth_root)))))(at)
    np.testing.assert_allclose(third, 8 * 17 / 9**3 * at ** (1 / 9 - 3), rtol=1e-12)
