"""The wrapper that folds `vmap` into lanes, against JAX's own transformations of a cheap march."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, hessian, jacfwd, jacrev, lax, vmap
from jax.experimental import checkify

from fcdr_jax._jax.folding import folding_vmap
from fcdr_jax._jax.lanes import lane_count, one_lane

pytestmark = pytest.mark.core

GROUP = 3
RATES, WEIGHTS = np.linspace(0.5, 1.5, 7), np.array([0.3, -0.8])
TABLE = np.linspace(0.2, 1.9, 10).reshape(2, 5)


def march(rate, weights, steps=2):
    """A negative rate fails. It works with or without lanes."""

    def step(u, _):
        return jnp.sin(u * weights) * jnp.sqrt(rate) + steps, None

    return {"u": lax.scan(step, weights * rate, length=3)[0], "x": weights**2, "ok": rate > 0}


def folded(function=march, seen=None):
    def with_lanes(arguments):
        if seen is not None:
            seen.append([leaf.shape[-1] for leaf in arguments])
        assert lane_count(arguments) <= GROUP or seen is None
        return function(*arguments)

    wrapped = folding_vmap(with_lanes, lambda *_: GROUP, lambda result: result["ok"])
    return jax.jit(lambda *given: jax.tree.map(lambda a: a[..., 0], wrapped(one_lane(given))))


def total(function):
    return lambda *arguments: (function(*arguments) ** 2).sum()


def each(function):
    return vmap(function, (0, None))


def both(transform):
    return lambda function: transform(function, (0, 1))


def with_own_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return ruled


def in_a_scan(function):
    def run(rate, weights):
        return lax.scan(lambda w, _: (function(rate, w), None), weights, length=2)[0]

    return run


def in_a_branch(function):
    def run(rate, weights):
        return lax.cond(
            weights[0] > 0, lambda: function(1.1, weights), lambda: function(rate, weights)
        )

    return run


def rows(function):
    return lambda rates, weights: each(function)(rates[:, None] * TABLE[0], weights)


def products_with_the_hessian(function):
    """Only the cotangents are batched, so the call that writes the first tape is not."""

    def run(rates, weights):
        def product(rate, cotangent):
            return jacfwd(lambda r: jax.vjp(function, r, weights)[1](cotangent)[1])(rate)

        return grad(total(vmap(product, (None, 1))))(rates[0], TABLE)

    return run


slope, forward, reverse, curvature = map(both, (grad, jacfwd, jacrev, hessian))
NESTINGS = {
    "vmap": each,
    "vmap vmap": lambda f: rows(each(f)),
    "outer product": lambda f: lambda r, w: vmap(each(f), (None, 1), 2)(r, w[:, None] * TABLE),
    "grad vmap": lambda f: slope(total(each(f))),
    "grad vmap, one group": lambda f: lambda r, w: slope(total(each(f)))(r[:2], w),
    "vmap grad": lambda f: each(slope(total(f))),
    "vmap grad vmap": lambda f: rows(slope(total(each(f)))),
    "grad vmap grad": lambda f: slope(total(each(grad(total(f), 1)))),
    "jacfwd vmap": lambda f: forward(each(f)),
    "vmap jacfwd": lambda f: each(forward(f)),
    "jacrev vmap": lambda f: reverse(each(f)),
    "vmap jacrev": lambda f: each(reverse(f)),
    "hessian": lambda f: lambda r, w: curvature(f)(r[0], w),
    "vmap hessian": lambda f: each(curvature(f)),
    "hessian vmap": lambda f: curvature(total(each(f))),
    "jacrev jacrev": lambda f: lambda r, w: reverse(jacrev(f, 1))(r[0], w),
    "vmap jacrev jacfwd": lambda f: each(reverse(jacfwd(f, 1))),
    "third order": products_with_the_hessian,
    "grad vmap custom_jvp": lambda f: slope(total(each(with_own_rule(f)))),
    "vmap grad checkpoint": lambda f: each(slope(total(jax.checkpoint(f)))),
    "vmap grad scan": lambda f: each(slope(total(in_a_scan(f)))),
    "grad scan vmap": lambda f: slope(total(in_a_scan(lambda r, w: each(f)(r, w).mean(0)))),
    "vmap jacfwd grad cond": lambda f: each(jacfwd(slope(total(in_a_branch(f))))),
}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for part, reference in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(part, reference, rtol=1e-11, atol=1e-12, equal_nan=False)
        assert part.shape == reference.shape


@pytest.mark.parametrize("name", NESTINGS)
def test_every_nesting_agrees_with_plain_jax(name):
    def run(solve):
        return jax.jit(NESTINGS[name](lambda *given: solve(*given)["u"]))(RATES, WEIGHTS)

    assert_same(run(folded()), run(march))


@pytest.mark.parametrize("size", [0, 1, 5])
def test_any_batch_size_with_integers_and_keys(size):
    def noisy(rate, weights, steps, key):
        noise = jax.random.key_data(key)[..., 1] % 7
        return march(rate, weights, steps + noise)

    def run(solve):
        gradient = grad(lambda *given: solve(*given)["u"].sum(), (0, 1))
        keys = jax.random.split(jax.random.key(1), size)
        return jax.jit(vmap(gradient, (0, None, 0, 0)))(
            RATES[:size], WEIGHTS, np.arange(size), keys
        )

    assert_same(run(folded(noisy)), run(noisy))


@pytest.mark.parametrize("outer", [lambda f: f, slope, forward], ids=["value", "grad", "jacfwd"])
def test_members_become_lanes_and_what_they_share_stays_shared(outer):
    seen = []
    solve = folded(seen=seen)
    function = outer(lambda rate, weights: solve(rate, weights, 2)["u"].sum())
    jax.eval_shape(rows(each(function)), RATES[:3], WEIGHTS)
    assert seen[-1][0] == GROUP
    assert seen[-1][2] == 1


def test_a_result_that_no_member_changes_is_not_batched():
    axes = {"u": 0, "x": None, "ok": 0}

    def run(solve, weights):
        return vmap(solve, (0, None), axes)(np.array([-1.0, 1.0]), weights)["x"].sum()

    solve = folded()
    np.testing.assert_allclose(grad(lambda weights: run(solve, weights))(WEIGHTS), 2 * WEIGHTS)


@pytest.mark.parametrize(
    "derivative",
    [grad, jacfwd, hessian, lambda f: jacrev(grad(f))],
    ids=["grad", "jacfwd", "hessian", "reverse twice"],
)
def test_failed_members_spare_the_derivatives_of_a_shared_parameter(derivative):
    def run(solve, rates):
        def loss(weights):
            runs = each(solve)(rates, weights)
            return (jnp.where(runs["ok"][:, None], runs["u"], 0.0) ** 2).sum()

        return jax.jit(derivative(loss))(WEIGHTS)

    assert_same(run(folded(), np.r_[-1, RATES[:3], -1]), run(march, RATES[:3]))


def test_a_gradient_and_many_tangents_march_forward_once():
    def marches(function, *arguments):
        """Count the square roots, of which the compiled march has one."""
        return jax.jit(function).lower(*arguments).as_text().count("stablehlo.sqrt")

    solve = folded()

    def loss(rate, weights):
        return total(lambda: solve(rate, weights)["u"])()

    assert marches(jax.value_and_grad(loss), 0.5, WEIGHTS) == 1
    assert marches(jax.value_and_grad(total(each(loss))), RATES[:GROUP], WEIGHTS) == 1
    assert marches(curvature(loss), 0.5, WEIGHTS) == 1
    seen = []
    spied = folded(seen=seen)
    jax.eval_shape(jacfwd(lambda weights: spied(0.5, weights)["u"]), WEIGHTS)
    assert seen == [[1, 1]]


@pytest.mark.long
def test_with_several_devices_a_sharded_batch_stays_sharded_and_shard_map_folds():
    program = """
import jax, numpy as np, test_folding as t
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
mesh, seen, rates = Mesh(np.array(jax.devices()), ("m",)), [], np.r_[-1, t.RATES]
solve = t.folded(seen=seen)
runs = jax.jit(t.each(solve))(jax.device_put(rates, NamedSharding(mesh, P("m"))), t.WEIGHTS)
print(runs["u"].addressable_shards[0].data.shape, max(seen)[0])
for name in ("vmap grad", "third order"):
    t.test_every_nesting_agrees_with_plain_jax(name)
t.test_failed_members_spare_the_derivatives_of_a_shared_parameter(jax.grad)
t.test_a_result_that_no_member_changes_is_not_batched()
split = jax.shard_map(
    t.each(solve), mesh=mesh, in_specs=(P("m"), P()), out_specs=P("m"), check_vma=False
)
t.assert_same(jax.jit(split)(rates, t.WEIGHTS)["u"][1:], t.each(t.march)(t.RATES, t.WEIGHTS)["u"])
print(max(seen)[0])
"""
    path = os.pathsep.join(sys.path)
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", program], env=settings, capture_output=True, text=True, check=False
    )
    assert done.stdout == "(4, 2) 1\n2\n", done.stderr


def test_effects_stay_in_sight():
    heard = []

    def checked(rate, weights):
        checkify.check((rate < 1.4).all(), "too fast")
        jax.debug.callback(heard.extend, rate)
        return march(rate, weights)

    solve = folded(checked)

    def loss(weights, rates):
        runs = each(solve)(rates, weights)
        return jnp.where(runs["ok"][:, None], runs["u"], 0.0).sum()

    error, _ = checkify.checkify(loss)(WEIGHTS, RATES)
    assert "too fast" in error.get()
    jax.effects_barrier()
    assert sorted(map(float, heard)) == list(RATES)
    error, gradient = checkify.checkify(grad(loss))(WEIGHTS, np.array([-1.0, 0.5]))
    assert error.get() is None
    assert_same(gradient, grad(lambda weights: march(0.5, weights)["u"].sum())(WEIGHTS))
