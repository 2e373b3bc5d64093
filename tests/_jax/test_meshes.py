"""`vmap` and `sweep` within a mesh that the caller has chosen. Two devices need a new process."""

import subprocess
import sys

import pytest

PROGRAM = """
import contextlib, sys, jax, numpy as np, jax.numpy as jnp, fcdr_jax as fc
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
kind, is_set, grid = sys.argv[1:]
mesh = jax.make_mesh((2,), ("b",), axis_types=(getattr(jax.sharding.AxisType, kind),))
options = {"ts": [0.1], "xs": [0.5]} | {
    "named": {"nx": 16, "nt": 8, "method": fc.Radau()},
    "tolerance": {"grid": fc.Elements(2), "method": fc.Laplace()},
}[grid]

def problem(q):
    return fc.Problem(order=1.0, diffusion=q, initial=lambda x: jnp.sin(np.pi * x), t_final=0.1)

def middle(q):
    return fc.solve(problem(q), **options).u[0, 0]

def swept(qs):
    return fc.sweep(problem, qs, **options, reduce=lambda solution: solution.u[0, 0]).value

qs = np.linspace(0.5, 1, 4)
exact = np.exp(-0.1 * np.pi**2 * qs)
with jax.set_mesh(mesh) if is_set == "set" else contextlib.nullcontext():
    sharded = jax.device_put(qs, jax.NamedSharding(mesh, jax.P("b")))
    u, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(sharded)
    assert u.sharding.spec == slopes.sharding.spec == jax.P("b")
    for values in (u, slopes / (-0.1 * np.pi**2), swept(sharded), jax.jit(swept)(sharded)):
        np.testing.assert_allclose(values, exact, atol=1e-4)
    if grid == "tolerance":  # each member counts once towards a shared parameter
        for batch in (sharded, qs):
            total = lambda shift, batch: jax.vmap(lambda q: middle(q + shift))(batch).sum()
            slope = jax.jit(jax.grad(total))(0.0, batch)
            np.testing.assert_allclose(slope, -0.1 * np.pi**2 * exact.sum(), rtol=1e-4)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        pytest.param("Explicit unset named", marks=pytest.mark.core),
        "Explicit set tolerance",
        pytest.param("Auto set named", marks=pytest.mark.core),
        "Explicit unset tolerance",
    ],
)
def test_a_sharded_batch_and_its_gradient(case):
    command = [sys.executable, "-c", PROGRAM, *case.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
