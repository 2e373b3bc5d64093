import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

import fcdr_jax as fc
from fcdr_jax._jax.staging import stage
from fcdr_jax._solve import named

NX = 8


def network(weights, x, t):
    return weights[0] * jnp.tanh(weights[1] * x + t)


def everything(**extras):
    """A problem in which every number matters."""
    return fc.Problem(
        order=0.6,
        diffusion=np.linspace(1, 2, NX + 1),
        velocity=0.7,
        reaction=Partial(network, np.array([0.5, 1.3])),
        source=0.4,
        initial=np.cos(np.linspace(0, 1, NX + 1)),
        left=fc.Dirichlet(Partial(lambda height, t: height + jnp.sqrt(t), 1.0)),
        right=fc.Robin(1.0, 0.5, 0.2),
        domain=(0.1, 1.2),
        t_final=0.8,
        **extras,
    )


def flat_loss(problem, method):
    start, unravel = ravel_pytree((problem, method))

    def loss(flat):
        problem, method = unravel(flat)
        if isinstance(method, fc.TwoLevel):
            problem = problem.replace(storage=0.0, capacity=1.0, tempering=0.0)
        return (fc.solve(problem, NX, 7, method, ts=[0.23, 0.71], xs=[0.33, 1.1]).u ** 2).sum()

    return loss, np.asarray(start)


def central_differences(function, at, step=1e-5):
    steps = step * np.eye(len(at))
    return np.array([function(at + s) - function(at - s) for s in steps]) / (2 * step)


CASES = {
    "two-level": (everything(), fc.TwoLevel()),
    "radau": (
        everything(
            storage=0.3,
            capacity=1.2,
            tempering=0.4,
            nonlinear=Partial(lambda rate, u, x, t: rate * u * (1 - u), 0.9),
        ),
        fc.Radau(breaks=(0.3,)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_gradient_in_every_number_matches_central_differences(name):
    loss, at = flat_loss(*CASES[name])
    compiled = jax.jit(jax.value_and_grad(loss))
    gradient = compiled(at)[1]
    assert (gradient != 0).sum() >= len(at) - 5
    expected = central_differences(lambda flat: compiled(flat)[0], at)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])
def test_hessian_matches_differences_and_order_one_has_a_finite_gradient(method):
    def loss(p):
        problem = fc.Problem(order=p[0], diffusion=p[1], source=1.0, t_final=p[2])
        if isinstance(method, fc.Radau):
            problem = problem.replace(nonlinear=lambda u, x, t: -5 * u**2)
        return fc.solve(problem, NX, 5, method).u[-1].sum()

    compiled = jax.jit(jax.jacfwd(lambda p: (jax.grad(loss)(p),) * 2, has_aux=True))
    at = np.array([0.5, 0.3, 0.7])
    expected = central_differences(lambda p: compiled(p)[1], at)
    np.testing.assert_allclose(compiled(at)[0], expected, rtol=1e-6, atol=1e-8)
    assert np.isfinite(compiled(np.array([1.0, 0.3, 0.7]))[1]).all()


@pytest.mark.core
def test_bad_members_of_a_vmap_get_a_status_and_spare_a_shared_gradient():
    def total(source, members):
        def one(order, diffusion, reaction, storage, t):
            problem = fc.Problem(
                order=order, diffusion=diffusion, reaction=reaction, storage=storage, source=source
            )
            return fc.solve(problem, NX, 8, ts=[t])

        runs = jax.vmap(one)(*members.T)
        return jnp.where(runs.ok[:, None, None], runs.u, 0.0).sum(), runs

    members = np.tile([0.5, 1.0, 0.0, 0.0, 1.0], (7, 1))
    members[np.arange(2, 7), np.arange(5)] = [1.5, -1.0, np.nan, 0.5, 2.0]
    (value, runs), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(2.0, members)
    names = [fc.Status(int(code)).name for code in runs.status]
    assert names == [
        "OK",
        "OK",
        "BAD_ORDER",
        "BAD_DIFFUSION",
        "NOT_FINITE",
        "NEEDS_RADAU",
        "BAD_TS",
    ]
    assert np.isnan(runs.u[2:]).all()
    assert value > 0
    np.testing.assert_allclose(gradient, value / 2.0, rtol=1e-12)  # u is linear in the source


def test_gradient_of_a_sweep_recomputed_in_segments(monkeypatch):
    monkeypatch.setattr(named, "_TAPE_BYTES", 0)

    def total(source):
        runs = fc.sweep(lambda o: fc.Problem(order=o, source=source), [0.3, 7.0, 0.9], NX, 41)
        return jnp.where(runs.ok[:, None, None], runs.u, 0.0).sum()

    value, gradient = jax.value_and_grad(total)(2.0)
    assert value > 0
    np.testing.assert_allclose(gradient, value / 2.0, rtol=1e-12)


@pytest.mark.core
def test_new_numbers_do_not_recompile_and_are_never_stale(compilations):
    strength = 1.0

    def source(x, t):
        return strength * jax.nn.relu(jnp.sin(x))

    problem = fc.Problem(order=0.5, source=source)
    first = np.asarray(fc.solve(problem, NX, 4).u)
    assert compilations
    compilations.clear()
    strength = 3.0
    np.testing.assert_allclose(fc.solve(problem, NX, 4).u, 3 * first, rtol=1e-13)
    fresh = fc.Problem(order=1, diffusion=2, source=lambda x, t: 0.5 * jax.nn.relu(jnp.sin(x)))
    assert fc.solve(fresh, NX, 4).status is not None
    assert not compilations


@pytest.mark.core
def test_strict_promotion_and_functions_of_whole_arrays():
    problem, method = CASES["radau"]
    problem = problem.replace(source=lambda x, t: jax.vmap(jnp.sin)(x))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(jax.grad(lambda p: fc.solve(p, NX, 4, method).u.sum()), problem)
    assert shapes.diffusion.shape == (NX + 1,)


@pytest.mark.core
def test_functions_that_differ_only_in_a_derivative_rule_do_not_share_code():
    def structure(slope):
        step = jax.custom_jvp(lambda x: jnp.where(x > 0, 1.0, 0.0))
        step.defjvp(lambda primals, tangents: (step(*primals), slope * tangents[0]))
        return jax.tree.structure(stage(step, ()))

    assert structure(1.0) == structure(1.0) != structure(5.0)


def test_a_function_that_reduces_over_x_gets_all_the_nodes():
    problem = fc.Problem(order=0.5, initial=lambda x: x - x.mean())
    np.testing.assert_allclose(fc.solve(problem, NX, 1).u[0], np.linspace(-0.5, 0.5, NX + 1))
