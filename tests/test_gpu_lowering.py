"""What a GPU would be given. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._solve import named

pytestmark = pytest.mark.core


def lowered(method, nx, platform):
    def loss(order, velocity):
        problem = fc.examples.paper2(order).replace(velocity=velocity, right=fc.Neumann())
        return fc.solve(problem, nx, 12, method, ts=[1.0]).u.sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    return jax.export.export(batched, platforms=[platform])(np.ones(4), np.ones(4)).mlir_module()


def trip_counts(module):
    """The trips of each counted loop. Radau's iteration is the only other kind."""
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


@pytest.mark.parametrize("method", [fc.TwoLevel(), fc.Radau()], ids=["two-level", "radau"])
def test_no_callback_and_logarithmic_depth(method, monkeypatch):
    monkeypatch.setattr(named, "_TAPE_BYTES", np.inf)  # or the large grid is marched in segments
    small, large = (lowered(method, nx, "cuda") for nx in (64, 4096))
    assert "custom_call" not in large  # which is how a host callback lowers
    assert "xla_cpu" not in large
    # 64 times the nodes adds six levels to each reduction, and nothing else.
    assert max(trip_counts(large)) <= 100
    assert set(trip_counts(small)) ^ set(trip_counts(large)) == {5, 11}
    assert large.count("\n") < 1.1 * small.count("\n")


def test_a_solve_to_a_tolerance_and_its_gradient_stay_on_the_device():
    def loss(switch):
        problem = fc.Problem(order=0.5, left=fc.Dirichlet(lambda t: t < switch))
        return fc.solve(problem, ts=[1.0]).u.sum()

    module = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(0.5).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module
    assert "xla_cpu" not in module


def test_a_cpu_gets_the_loop_over_rows():
    assert 256 in trip_counts(lowered(fc.TwoLevel(), 256, "cpu"))
