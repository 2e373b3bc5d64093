"""A process that goes on for hours compiles seldom, holds a bounded amount, and obeys Ctrl-C."""

import gc
import os
import signal
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fcdr_jax as fc
from fcdr_jax._jax import top_level
from fcdr_jax._jax.staging import stage

DECAY = fc.Problem(order=1.0, diffusion=1.0, initial=lambda x: jnp.sin(np.pi * x), t_final=0.2)


def decay(t, x):
    return np.exp(-(np.pi**2) * np.asarray(t))[:, None] * np.sin(np.pi * np.asarray(x))


@pytest.mark.core
@pytest.mark.parametrize("grid", [{}, {"nx": 32, "nt": 16, "method": fc.Radau()}], ids=str)
def test_other_numbers_of_outputs_share_a_program(grid, compilations):
    rng = np.random.default_rng(0)
    for index, (times, points) in enumerate([(3, 5), (1, 1), (17, 2), (9, 16)]):
        ts, xs = rng.uniform(0.05, 0.2, times), rng.uniform(0.1, 0.9, points)
        solution = fc.solve(DECAY, ts=ts, xs=xs, **grid)
        assert (solution.t.tolist(), solution.x.tolist()) == (ts.tolist(), xs.tolist())
        np.testing.assert_allclose(solution.u, decay(ts, xs), atol=1e-5)
        assert isinstance(solution.u, jax.Array)
        assert index == 0 or not compilations
        compilations.clear()


def test_a_sweep_pads_its_outputs_and_reduce_sees_none_of_that(compilations):
    def run(times, **more):
        shares = np.linspace(0.1, 0.2, times)
        ts = lambda q: shares / q  # noqa: E731
        make = lambda q: DECAY.replace(diffusion=q)  # noqa: E731
        return fc.sweep(make, [1.0, 2.0], ts=ts, xs=[0.2, 0.3, 0.4, 0.5], **more), shares

    for times in (6, 9, 7):
        runs, shares = run(times)
        np.testing.assert_allclose(runs.u, [decay(shares, runs.x[0])] * 2, atol=1e-6)
    means, shares = run(7, reduce=lambda solution: solution.u.mean())
    np.testing.assert_allclose(means.value, decay(shares, runs.x[0]).mean(), atol=1e-6)
    assert sum("march" in str(seen) for seen in compilations) == 1


def test_a_gradient_outside_jit_passes_through_the_padding():
    ts = np.array([0.1, 0.2])
    slopes = jax.grad(lambda ts: fc.solve(DECAY, 32, 16, fc.Radau(), ts, [0.5]).u.sum())(ts)
    np.testing.assert_allclose(slopes, -(np.pi**2) * decay(ts, [0.5])[:, 0], rtol=1e-3)


KINDS = [2.0, 3, np.float64(2), np.int64(3), *map(jnp.asarray, (2.0, 3, np.float64(2)))]


@pytest.mark.core
@pytest.mark.parametrize(
    "formula",
    [
        lambda k, x: k * x * (1 - x),
        lambda k, x: -k * x + k**2 / 4 - (k + 1) * x,
        lambda k, x: jnp.where(x < k, k, 0.1) + jnp.clip(x, 0, k),
        lambda k, x: jnp.exp(-k) * jnp.maximum(x, k),
        lambda k, x: k,
    ],
)
def test_the_type_of_a_parameter_leaves_no_trace(formula):
    staged = [stage(lambda x, k=k: 1.0 * formula(k, x), ()) for k in KINDS]
    assert len({function.program for function in staged}) == 1
    for k, function in zip(KINDS, staged, strict=True):
        assert function(0.5) == pytest.approx(formula(k, 0.5))


@pytest.mark.core
def test_a_weak_or_integer_parameter_compiles_no_second_solve(compilations):
    def end(k):
        problem = DECAY.replace(diffusion=k, source=lambda x, t: 0.0 * k * (x < 0.5), reaction=k)
        return fc.solve(problem, 32, 16, fc.Radau(), [0.2], [0.5]).u[0, 0]

    for k in KINDS:
        assert end(k) == pytest.approx(np.exp(-0.2 * float(k) * (np.pi**2 + 1)), rel=1e-3)
    assert sum("march" in str(seen) for seen in compilations) == 1
    jax.grad(end)(2.0)
    compilations.clear()
    jax.grad(end)(np.float64(2.5))
    assert not any("march" in str(seen) for seen in compilations)


@pytest.mark.long
@pytest.mark.core
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's mappings")
def test_programs_that_were_not_used_lately_are_freed(monkeypatch):
    def mappings_after(nx):
        assert fc.solve(DECAY, nx, 4).ok
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(top_level, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(top_level, "_recent", type(top_level._recent)())
    counts = [mappings_after(nx) for nx in range(20, 25)]
    assert counts[-1] - counts[1] < counts[1] - counts[0]


def _spinning(t_final):
    """Every period takes steps, and no work is saved as it goes on."""
    return DECAY.replace(t_final=t_final, source=lambda x, t: jnp.sin(t) * x, nonlinear=_cube)


def _cube(u, x, t):
    return -(u**3)


def _fit(steps):
    """The loss falls at every step, and has no minimum."""
    model, optimizer = (lambda p: np.ones(2) / p["a"]), optax.sgd(0.1)
    return fc.fit(model, {"a": 1.0}, np.zeros(2), optimizer=optimizer, max_steps=steps)


LONG = {
    "tolerance": (
        lambda t_final: fc.solve(_spinning(t_final), ts=[t_final], grid=fc.Elements(200)),
        (1.0, 3e4),
    ),
    "sweep": (
        lambda t_final: fc.sweep(
            _spinning, [t_final] * 2, ts=[1.0, t_final], grid=fc.Elements(200)
        ),
        (1.0, 3e4),
    ),
    "named": (lambda _: fc.solve(DECAY, 20_000, 1_000_000, ts=[0.2], xs=[0.5]), (None, 0)),
    "fit": (_fit, (10, 10**12)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=pytest.mark.core) if kind != "sweep" else kind for kind in LONG],
)
def test_ctrl_c_stops_the_work_and_the_next_call_runs(kind, compilations):
    run, (short, long) = LONG[kind]
    if short is not None:
        run(short)

    def press():
        while short is None and not any("march" in str(seen) for seen in compilations):
            time.sleep(0.1)
        if not ended.wait(1.5):
            os.kill(os.getpid(), signal.SIGINT)

    ended = threading.Event()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=press, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            run(long)
    finally:
        ended.set()
        signal.signal(signal.SIGINT, before)
    # Left alone, each would keep a core busy for many minutes.
    for _ in range(100):
        used = time.process_time()
        time.sleep(0.2)
        if time.process_time() - used < 0.01:
            break
    else:
        pytest.fail("the work goes on")
    np.testing.assert_allclose(fc.solve(DECAY, ts=[0.1], xs=[0.5]).u, decay([0.1], [0.5]), 1e-6)
