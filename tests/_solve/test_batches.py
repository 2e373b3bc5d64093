"""A member of a `vmap` gets what it would get alone."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._solve import capacity


@pytest.mark.slow
def test_members_with_their_own_walls_meshes_times_and_points(monkeypatch):
    monkeypatch.setattr(capacity, "_CPU_LANES", 4)

    def one(gap, order):
        problem = fc.Problem(
            order=order,
            reaction=lambda x, t: 1 / jnp.sqrt(x + gap),  # undefined at the wall without a gap
            source=lambda x, t: jnp.log(x + gap) ** 2,
            left=fc.Neumann(),
        )
        method = fc.Radau(mesh=jnp.linspace(0, 1, 7) ** (1 + order))
        return fc.solve(problem, 12, method=method, ts=[0.7 * order, 1.0], xs=[0.0, gap + 0.1])

    gaps, orders = np.array([0.3, 0.0, 0.5]), np.array([0.4, 0.9, 1.3])
    runs = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(gaps, orders)
    assert (runs.status[2] == fc.Status.BAD_ORDER).all()
    alone = jax.jit(one)
    for row, column in np.ndindex(2, 3):
        expected = alone(gaps[column], orders[row])
        assert runs.status[row, column] == expected.status
        np.testing.assert_allclose(runs.u[row, column], expected.u, rtol=1e-9, equal_nan=False)


def test_each_members_gradient_in_a_shared_final_time(monkeypatch):
    monkeypatch.setattr(capacity, "_CPU_LANES", 3)

    def final(end, order):
        # The scheme is exact for u = t sin x, but for its error in x.
        solution = fc.solve(fc.examples.paper1(order).replace(t_final=end), 16, 4)
        return solution.u[-1, 8] * solution.t[-1], solution.x

    each = jax.vmap(jax.grad(final, has_aux=True), (None, 0), (0, None))
    slopes, x = jax.jit(each)(0.8, np.linspace(0.2, 0.9, 5))
    np.testing.assert_allclose(x, np.linspace(0, 1, 17))
    np.testing.assert_allclose(slopes, np.full(5, 2 * 0.8 * np.sin(0.5)), atol=1e-6)


@pytest.mark.long
@pytest.mark.core
def test_without_the_hints_the_results_are_the_same():
    program = """
import jax, fcdr_jax as fc
run = jax.jit(lambda order: fc.solve(fc.examples.paper2(order), 8, 4).u[-1]).lower(0.5)
print("xla_cpu_small_call" in run.as_text(), *run.compile()(0.5).tolist())
"""
    settings = os.environ | {"FCDR_XLA_HINTS": "0", "JAX_ENABLE_X64": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], env=settings, text=True)
    hinted, *values = output.split()
    run = jax.jit(lambda order: fc.solve(fc.examples.paper2(order), 8, 4).u[-1]).lower(0.5)
    assert hinted == "False"
    assert "xla_cpu_small_call" in run.as_text()
    np.testing.assert_allclose(np.array(values, float), run.compile()(0.5), rtol=1e-13)
