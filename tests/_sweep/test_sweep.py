import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import decay

import fcdr_jax as fc
from fcdr_jax._jax import devices
from fcdr_jax._solve import capacity
from fcdr_jax._solve.choices import Choices
from fcdr_jax._sweep.batch import Sweep
from fcdr_jax._sweep.placement import home_of_large_arrays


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


@pytest.mark.long
@pytest.mark.core
def test_every_local_device_marches_reduces_and_keeps_a_share():
    program = """
import jax, numpy as np, fcdr_jax as fc
from fcdr_jax._jax import devices
from fcdr_jax._solve import capacity
from fcdr_jax._sweep import batch
march, used = batch.march_now, set()
def watched(*arguments):
    marched = march(*arguments)
    used.update(marched.solution.u.devices())
    return marched
batch.march_now = watched
runs = fc.sweep(fc.examples.paper1, np.linspace(0.1, 1, 7), 16, 8, ts=[1.0])
assert abs(runs.u[:, 0] - np.sin(runs.x)).max() < 1e-6
print(len(used), runs.u.shape, len(runs.u.devices()))

fetch, fetched = jax.device_get, []
def spy(tree):
    fetched.extend(a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and a.ndim)
    return fetch(tree)
def run(size, **more):
    return fc.sweep(fc.examples.paper1, np.linspace(0.1, 1, size), 16, 8, ts=[1.0], **more)
pinned = jax.device_put(np.array(2.0), jax.devices()[1])
jax.device_get = spy
middle = run(7, reduce=lambda s: pinned * s.u[0, 8]).value
jax.device_get = fetch
assert abs(middle - 2 * np.sin(0.5)).max() < 1e-5
print({(a.shape, len(a.devices())) for a in fetched if len(a) == 9})

devices._CPU_BYTES, capacity.working_bytes = 2000, lambda device: 1e9
large = run(9)
print([shard.data.shape for shard in large.u.addressable_shards], len(run(8).u.devices()))
assert abs(large.u[:, 0] - jax.numpy.sin(large.x)).max() < 1e-6
assert abs(large.u[4] - runs.u[3]).max() < 1e-6 and large.u[large.ok].shape == (9, 1, 17)
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=settings, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == ["3 (7, 1, 17) 1", "{((9,), 3)}", f"{[(3, 1, 17)] * 3} 1"]


@pytest.mark.core
def test_random_keys_as_members_and_a_traced_reduction():
    def total(weight):
        def make(key):
            return fc.Problem(order=0.5, source=jax.random.uniform(key))

        keys = jax.random.split(jax.random.key(0), 3)
        return fc.sweep(make, keys, 8, 1, reduce=lambda s: weight * s.u.sum()).value.sum()

    value, slope = jax.value_and_grad(total)(2.0)
    assert value == pytest.approx(2 * slope) != 0


def test_a_new_reduction_is_not_stale_and_does_not_compile_the_march(compilations):
    def run(reduce):
        return fc.sweep(fc.examples.paper1, [0.3, 0.6], 16, 8, ts=[1.0], reduce=reduce).value

    weight = 1.0

    def weighted(solution):
        return weight * solution.u[0, 8]

    np.testing.assert_allclose(run(weighted), np.sin(0.5), atol=1e-6)
    compilations.clear()
    weight = 3.0
    np.testing.assert_allclose(run(weighted), 3 * np.sin(0.5), atol=1e-5)
    np.testing.assert_allclose(run(lambda s: 2.0 * s.u[0, 8]), 2 * np.sin(0.5), atol=1e-5)
    assert not compilations
    np.testing.assert_allclose(run(lambda s: s.u.max()), np.sin(1.0), atol=1e-6)
    assert not any("march" in details["fun_name"] for details in compilations)


def fake_gpu(gigabytes):
    stats = None if gigabytes is None else {"bytes_limit": gigabytes * 1e9, "bytes_in_use": 0}
    return SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)


def plan_on(monkeypatch, device, reduce=None, **choices):
    with monkeypatch.context() as patch:
        for name in ("devices", "local_devices"):
            patch.setattr(jax, name, lambda: [device])
        orders = np.linspace(0.1, 0.9, 200_000)
        return Sweep(fc.examples.paper2, orders, Choices(nx=64, **choices), reduce, None)


def test_a_gpus_groups_follow_its_memory_and_what_is_kept(monkeypatch):
    def lanes(gigabytes, **choices):
        return plan_on(monkeypatch, fake_gpu(gigabytes), **choices).partition.lanes

    long = {"nt": 100_000, "ts": [1.0]}
    assert lanes(12, **long) > 10_000
    assert lanes(12, **long) == lanes(12, nt=100, ts=[1.0])
    assert lanes(24, **long) == pytest.approx(2 * lanes(12, **long), rel=0.15)
    assert lanes(None, **long) == lanes(8, **long)
    # Each lane keeps the steps around the times of all the others.
    assert 100 < lanes(12, nt=100_000, ts=lambda order: [order]) < 1000
    assert 100 < lanes(12, method=fc.Radau(), **long) < 1000
    assert lanes(12, method=fc.Radau(grading=2.0), **long) > 10_000
    # Every level is 52 MB a member, which a chunk must fetch unless it is reduced.
    assert lanes(80, nt=100_000) <= 5 < lanes(80, nt=100_000, reduce=lambda s: s.u.max()) < 100
    assert lanes(0.001, **long) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ts", "differentiated"), [(lambda order: [order], False), (lambda order: [1.0], True)]
)
def test_a_group_fits_by_the_compilers_own_count(monkeypatch, ts, differentiated):
    device = fake_gpu(2)
    monkeypatch.setattr(capacity, "default_device", lambda: device)

    def loss(orders):
        def one(order):
            return fc.solve(fc.Problem(order=order, source=1.0), 64, 20_000, ts=ts(order)).u

        return (jax.vmap(one)(orders) ** 2).sum()

    program = jax.jit(jax.grad(loss) if differentiated else loss)
    used = program.lower(np.ones(1000)).compile().memory_analysis().temp_size_in_bytes
    assert 0.05 < used / devices.working_bytes(device) < 1


def test_where_a_large_result_goes():
    gpus = [fake_gpu(16)] * 4
    assert home_of_large_arrays(1000, 1e9, gpus) is None
    for size, total_bytes, some in ((1000, 5e9, gpus[:1]), (1001, 5e9, gpus), (1000, 1e11, gpus)):
        assert home_of_large_arrays(size, total_bytes, some).platform == "cpu"
