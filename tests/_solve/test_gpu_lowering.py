"""What a GPU would be given. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fcdr_jax as fc
from experiments.benchmark import lowering
from fcdr_jax._linalg import condensed
from fcdr_jax._solve import named


def lowered(method, nx, platform):
    def loss(order, velocity):
        problem = fc.examples.paper2(order).replace(velocity=velocity, right=fc.Neumann())
        return fc.solve(problem, nx, 12, method, ts=[1.0]).u.sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    return jax.export.export(batched, platforms=[platform])(np.ones(4), np.ones(4)).mlir_module()


def trip_counts(module):
    """The trips of each counted loop."""
    counts = []
    for function in module.split("func.func"):
        # Newer versions of jax lower cumsum to a loop over its argument's length.
        if cumsum := re.match(r" private @chlo\.scan[^(]*\(%arg0: tensor<(\d+)x", function):
            counts.append(int(cumsum[1]))
            continue
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", function))
        bounds = re.findall(r"cond \{\n[^\n]*LT, %\w+, (%\w+)", function)
        counts += [int(constants[bound]) for bound in bounds]
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])
def test_no_callback_and_logarithmic_depth(method, monkeypatch):
    monkeypatch.setattr(named, "_TAPE_BYTES", np.inf)  # or the large grid is marched in segments
    small, large = (lowered(method, nx, "cuda") for nx in (64, 4096))
    assert "custom_call" not in large  # which is how a host callback lowers
    assert "xla_cpu" not in large
    # 64 times the nodes may add log₂ 64 trips to a loop, and no more.
    added = np.subtract(trip_counts(large), trip_counts(small))
    assert added.max() == 6
    assert large.count("\n") < 1.1 * small.count("\n")


@pytest.mark.core
def test_the_counter_multiplies_out_loops_and_measures_what_data_decide():
    def program(x, unroll=1):
        def step(x, _):
            x = lax.scan(lambda x, _: (x * x, None), x, length=2, unroll=unroll)[0]
            x = lax.while_loop(lambda x: x > 2, lambda x: x / 2, x)
            return lax.cond(x < 0, jnp.sin, lambda x: x, x), None

        return lax.scan(step, x, length=5)[0]

    # Each step squares 2 twice, and halves 16 three times.
    assert lowering.count(program, 2.0) == (5 * (1 + 2 + 3), 5 * (4 + 1), 5 * (2 + 3))
    assert lowering.count(lambda x: program(x, True), 2.0) == (5 * (1 + 3), 25, 25)


@pytest.mark.parametrize(
    ("case", "trips", "depth"),
    [("TwoLevel, nt = 256", 1000, 28_000), ("Radau, nt = 64", 450, 22_000)],
)
def test_a_sweep_of_example_two_never_waits_for_the_host(case, trips, depth):
    found = lowering.count_sweep(**lowering.CASES[case])
    assert found.branches == 0
    assert 64 <= found.trips <= trips
    assert found.depth <= depth


def test_the_vertices_of_elements_take_logarithmic_depth():
    def solve(blocks, row_sums):
        return condensed.substitute(condensed.factor(blocks, row_sums), row_sums)

    few, many = (
        lowering.count(solve, np.ones((5, 5, count, 1)), np.ones((4 * count + 1, 1))).trips
        for count in (15, 1023)
    )
    assert few < many <= few * np.log2(1024) / np.log2(16)


def test_doubling_is_as_accurate_as_eliminating_the_vertices_in_turn(monkeypatch):
    """Lanes: a closed box with contrasts of 1e12, a fast flow each way, and growth."""
    count, rng = 100, np.random.default_rng(0)
    conductance = 10 ** (rng.uniform(-6, 6, (count, 1)) * np.array([1, 0.1, 0.1, 0]))
    stiffness = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]])[..., None, None] / 3
    convection = np.array([[-3, 4, -1], [-4, 0, 4], [1, -4, 3]])[..., None, None] / 6
    blocks = stiffness * conductance + convection * np.array([0.0, 30.0, -30.0, 0.0])
    shifts = np.array([1e-3, 1e-3 + 1e-2j, -0.1 + 1j, -0.01]) * np.ones((2 * count + 1, 1))
    rhs = rng.uniform(size=shifts.shape).astype(complex)

    def solve():
        jax.clear_caches()
        factors = condensed.factor(blocks.astype(complex), shifts)
        return factors.pivots, condensed.substitute(factors, rhs)

    pivots, in_turn = solve()
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    doubled_pivots, doubled = solve()
    jax.clear_caches()
    assert not np.array_equal(doubled, in_turn)
    np.testing.assert_allclose(doubled_pivots, pivots, rtol=1e-11)
    assert (abs(doubled - in_turn).max(0) < 1e-11 * abs(in_turn).max(0)).all()


@pytest.mark.slow
def test_a_solve_to_a_tolerance_and_its_gradient_stay_on_the_device():
    def loss(switch):
        problem = fc.Problem(order=0.5, left=fc.Dirichlet(lambda t: t < switch))
        return fc.solve(problem, ts=[1.0]).u.sum()

    module = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(0.5).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module
    assert "xla_cpu" not in module


@pytest.mark.long
@pytest.mark.core
def test_a_cpu_gets_the_loop_over_rows():
    assert 256 in trip_counts(lowered(fc.TwoLevel(), 256, "cpu"))


def coupled(rate):
    parts = {name: fc.Problem(order=0.8, initial=1.0) for name in "ab"}
    return fc.System(parts, lambda u, x, t: {"a": rate * u["a"] * (1 - u["b"]), "b": u["a"]})


def square(rate):
    return fc.Problem(order=0.8, domain=((0, 1), (0, 1)), reaction=rate, source=1.0)


@pytest.mark.parametrize(("make", "allowed"), [(coupled, set()), (square, {"cusolver_gesvd"})])
def test_systems_and_boxes_under_vmap_need_no_general_eigenvalues(make, allowed):
    solve = jax.vmap(lambda rate: fc.solve(make(rate), ts=[1.0], method=fc.Radau()).u)
    module = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones(8)).mlir_module()
    # A box finds the modes of its axes once, by a singular value decomposition on the device.
    assert set(re.findall(r"custom_call @(\w+?)j?_ffi", module)) == allowed
    assert "callback" not in module
    assert "xla_cpu" not in module


@pytest.mark.long
def test_example_two_to_a_tolerance_takes_few_trips_in_sequence():
    assert lowering.count_sweep(**lowering.CASES["Radau, rtol = 1e-6"]).trips < 6528 / 3
