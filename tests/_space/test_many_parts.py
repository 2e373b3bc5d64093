"""Systems of many alike parts, which are stacked, and solved for block after block."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import fcdr_jax as fc
from fcdr_jax._jax.vectorising import Bundle, vectorised
from fcdr_jax._model.links import Links

TS = np.array([0.1, 1.0])


def chain(count):
    rates = np.linspace(1, 9, count)
    return np.diag(-rates) + np.diag(rates[:-1], -1)


def tangled():
    """A chain with a stiff exchange and a ring in it, whose parts are listed in no order."""
    matrix = chain(9)
    matrix[np.ix_([1, 2], [1, 2])] += 1e5 * np.array([[-1, 2], [1, -2]])
    matrix[4, 6], matrix[8, 0] = -40.0, 0.5
    order = np.random.default_rng(0).permutation(9)
    return matrix[np.ix_(order, order)], 1.0 * (order == 0) + 0.1 * (order % 2)


def system(matrix, parts, pattern=None):
    names = [f"part{index}" for index in range(len(parts))]
    pattern = matrix != 0 if pattern is None else pattern

    def coupling(u, *_):
        return {
            name: sum(matrix[row, column] * u[names[column]] for column in np.flatnonzero(own))
            for row, (name, own) in enumerate(zip(names, pattern, strict=True))
        }

    return fc.System(dict(zip(names, parts, strict=True)), coupling)


def without_space(start):
    return [fc.Problem(order=1.0, domain=(), initial=own) for own in start]


def evolved(matrix, start):
    return np.array([scipy.linalg.expm(t * matrix) @ start for t in TS]).T


def assert_within(solution, exact, rtol=1e-6):
    assert solution.ok
    for index, values in enumerate(exact):
        found = np.reshape(solution.u[f"part{index}"], values.shape)
        assert abs(found - values).max() <= rtol * abs(values).max(), index


def test_blocks_come_after_all_that_drives_them_and_colours_never_meet():
    pattern = np.random.default_rng(3).random((40, 40)) < 0.04
    links = Links(tuple(tuple(np.flatnonzero(row)) for row in pattern))
    assert sorted(links.blocks[links.blocks >= 0]) == list(range(40))
    assert 1 < links.blocks.shape[1] < 40
    block = {part: index for index, own in enumerate(links.blocks) for part in own}
    assert all(block[row] >= block[column] for row, column in np.argwhere(pattern))
    assert all(len(set(links.colours[row])) == row.sum() for row in links.pattern)


@pytest.mark.core
def test_alike_operations_become_one_and_give_the_same():
    table = jnp.arange(3.0)

    def rates(u, t):
        made = [
            jnp.where(a > t, jax.nn.relu(a - b), b / (2 + a**2)) for a, b in itertools.pairwise(u)
        ]
        return jnp.stack([*made, 0.0, table @ jnp.stack(u[:3])])

    def run(u):
        return vectorised(rates, Bundle.listing(u), 0.1)

    u = jnp.sin(jnp.arange(60.0))
    np.testing.assert_allclose(run(u), rates(list(u), 0.1), rtol=1e-14)
    assert len(jax.make_jaxpr(run)(u).eqns) == len(jax.make_jaxpr(run)(u[:6]).eqns)


def test_the_program_hardly_grows_with_the_number_of_parts():
    def operations(count):
        parts = [fc.Problem(order=0.8, initial=lambda x, k=k: k * x) for k in range(count)]
        traced = jax.jit(lambda: fc.solve(system(chain(count), parts), nt=2, method=fc.Radau()))
        text = traced.lower().as_text()
        return sum(text.count(f"stablehlo.{name}") for name in ("add", "multiply", "divide"))

    assert operations(40) < 1.1 * operations(6)


def test_each_part_of_a_long_chain_meets_the_tolerance():
    start = np.eye(24)[0]
    solution = fc.solve(system(chain(24), without_space(start)), ts=TS)
    found = solve_ivp(
        lambda t, u: chain(24) @ u, (0, 1), start, "DOP853", TS, rtol=1e-12, atol=1e-30
    )
    assert_within(solution, found.y)


@pytest.mark.slow
def test_loops_within_a_chain_on_a_line_with_an_outflow():
    (matrix, start), diffusions = tangled(), np.linspace(0.1, 0.5, 9)
    parts = [
        fc.Problem(order=1.0, diffusion=q, initial=lambda x, a=a: a * jnp.sin(np.pi * x))
        for q, a in zip(diffusions, start, strict=True)
    ]
    observe = {"flow": fc.Outflow("right", part="part3")}
    solution = fc.solve(system(matrix, parts), ts=TS, xs=[0.5], observe=observe)
    exact = evolved(matrix - np.pi**2 * np.diag(diffusions), start)
    assert_within(solution, exact)
    np.testing.assert_allclose(
        solution.observed["flow"], np.pi * diffusions[3] * exact[3], rtol=1e-5
    )


@pytest.mark.long
def test_the_same_in_a_box():
    (matrix, start), diffusions = tangled(), np.linspace(0.1, 0.5, 9)

    def mode(x, y):
        return jnp.sin(np.pi * x) * jnp.sin(np.pi * y)

    square = fc.Problem(order=1.0, domain=((0, 1), (0, 1)), initial=mode)
    parts = [square.replace(diffusion=q) for q in diffusions]
    choices = {"grid": fc.Elements(1, degree=10), "nt": 96, "method": fc.Radau(grading=4)}
    solution = fc.solve(system(matrix, parts), ts=TS, xs=[0.5], ys=[0.5], **choices)
    assert_within(
        solution, evolved(matrix - 2 * np.pi**2 * np.diag(diffusions), 1 + 0 * start), 1e-4
    )


@pytest.mark.long
def test_a_batch_has_the_gradient_in_every_rate():
    matrix, start = tangled()
    matrix = np.clip(matrix, -50, 50)
    direction = np.random.default_rng(1).normal(size=matrix.shape) * (matrix != 0)

    def total(rates, scale):
        solution = fc.solve(system(rates, without_space(scale * start), matrix != 0), ts=TS)
        return sum(u[-1] for u in solution.u.values())

    gradients = jax.vmap(jax.grad(total), (None, 0))(jnp.asarray(matrix), jnp.array([1.0, 2.0]))
    exact = (scipy.linalg.expm_frechet(matrix, direction)[1] @ start).sum()
    np.testing.assert_allclose((gradients * direction).sum((1, 2)), [exact, 2 * exact], rtol=1e-5)


def test_a_faint_spiral_in_one_block_and_a_pulse_in_one_faint_part():
    matrix = chain(8)
    matrix[5:7], matrix[7] = 0.0, 0.0
    matrix[5:7, 5:7] = [[20, 60], [-60, 20]]
    start = np.array([1, 0, 0, 0, 0, 1e-9, 0, 0])
    heights, centres = np.r_[np.zeros(7), 1e-9], np.r_[np.full(7, 0.3), 0.61]
    heights[0] = 1.0
    parts = [
        part.replace(source=lambda t, a=a, at=at: a * jnp.exp(-(((t - at) / 2e-3) ** 2)))
        for part, a, at in zip(without_space(start), heights, centres, strict=True)
    ]
    solution = fc.solve(system(matrix, parts), ts=TS)
    assert solution.ok
    assert solution.u["part7"][-1] == pytest.approx(2e-12 * np.pi**0.5, rel=1e-6)
    np.testing.assert_allclose(solution.u["part5"], evolved(matrix, start)[5], atol=1e-6)


@pytest.mark.long
def test_a_state_goes_on_and_one_bad_part_gives_its_status():
    def later(order):
        parts = without_space(np.eye(6)[0])
        first = fc.solve(system(chain(6), parts), ts=TS[:1], keep_state=True)
        parts[4] = parts[4].replace(order=order)
        return fc.solve(system(chain(6), parts), ts=TS[1:], resume=first.state)

    runs = jax.vmap(later)(jnp.array([1.0, 1.5]))
    assert runs.status.tolist() == [fc.Status.OK, fc.Status.BAD_ORDER]
    exact = evolved(chain(6), np.eye(6)[0])[:, 1:]
    assert_within(jax.tree.map(lambda leaf: leaf[0], runs), exact)
