import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import decay

import fcdr_jax as fc

pytestmark = pytest.mark.core


def scaled(p):
    return fc.Problem(
        order=p["order"],
        initial=lambda x: p["height"] * jnp.sin(jnp.pi * x),
        diffusion=p["diffusion"],
    )


def members(count, seed):
    rng = np.random.default_rng(seed)
    names = ("order", "height", "diffusion")
    return {name: rng.uniform(0.3, 1, count) for name in names}


def expected(p):
    rows = zip(p["order"], p["height"], p["diffusion"], strict=True)
    return np.array([height * decay(order, q ** (1 / order)) for order, height, q in rows])


def test_chunks_with_a_remainder_bad_members_and_no_recompiling(compilations):
    def run(p):
        return fc.sweep(scaled, p, 32, 32, fc.Radau(), ts=[1.0], xs=[0.5], chunk=200)

    params = members(601, 0)
    runs = run(params)
    assert (runs.t.shape, runs.x.shape, runs.u.shape) == ((601, 1), (601, 1), (601, 1, 1))
    np.testing.assert_allclose(runs.u[:, 0, 0], expected(params), atol=1e-6)

    compilations.clear()
    params["order"][7], params["diffusion"][600] = 0.0, -1.0
    again = run(params)
    assert not compilations
    assert again.status[7] == fc.Status.BAD_ORDER
    assert again.status[600] == fc.Status.BAD_DIFFUSION
    ok = np.asarray(again.ok)
    assert ok.sum() == 599
    assert np.isnan(again.u[~ok]).all()
    np.testing.assert_array_equal(again.u[ok], runs.u[ok])


def test_members_with_their_own_final_time_and_a_reduction():
    ends = np.array([0.1, 0.5, 2.0])
    reduced = fc.sweep(
        lambda end: fc.examples.paper1(0.5).replace(t_final=end, domain=(0.0, 1.0)),
        ends,
        16,
        9,
        ts=lambda end: [0.09, end],
        reduce=lambda solution: {"middle": solution.u[:, 8]},
    )
    assert reduced.ok.all()
    np.testing.assert_allclose(
        reduced.value["middle"], np.c_[[0.09] * 3, ends] * np.sin(0.5), atol=1e-6
    )


def test_every_local_device_takes_a_share():
    program = """
import jax, numpy as np, fcdr_jax as fc
from fcdr_jax._sweep import sweep
march, used = sweep.march_requests, set()
def watched(*arguments):
    marched = march(*arguments)
    used.update(marched.solution.u.devices())
    return marched
sweep.march_requests = watched
runs = fc.sweep(fc.examples.paper1, np.linspace(0.1, 1, 7), 16, 8, ts=[1.0])
assert abs(runs.u[:, 0] - np.sin(runs.x)).max() < 1e-6
print(len(used), runs.u.shape)
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=settings, capture_output=True, text=True, check=False
    )
    assert done.stdout.strip() == "3 (7, 1, 17)", done.stderr


def test_random_keys_as_members_and_a_traced_reduction():
    def total(weight):
        def make(key):
            return fc.Problem(order=0.5, source=jax.random.uniform(key))

        keys = jax.random.split(jax.random.key(0), 3)
        return fc.sweep(make, keys, 8, 1, reduce=lambda s: weight * s.u.sum()).value.sum()

    value, slope = jax.value_and_grad(total)(2.0)
    assert value == pytest.approx(2 * slope) != 0
