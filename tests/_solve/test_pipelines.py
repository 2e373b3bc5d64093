"""A solve to a tolerance inside other libraries' training and sampling loops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import decay

import fcdr_jax as fc

TS = np.array([0.01, 0.05, 0.2, 1.0])


def middle(order):
    problem = fc.Problem(order=order, initial=lambda x: jnp.sin(jnp.pi * x))
    return fc.solve(problem, ts=TS, xs=[0.5], rtol=1e-6, method=fc.Laplace()).u[:, 0]


def measured(order):
    return np.array([decay(order, t) for t in TS])


@pytest.mark.long
@pytest.mark.optimised
def test_an_equinox_network_learns_the_order_from_a_feature():
    equinox = pytest.importorskip("equinox")
    features, orders = jnp.array([[-1.0], [1.0]]), [0.4, 0.8]
    observed, optimizer = np.array(list(map(measured, orders))), optax.adam(0.03)
    network = equinox.nn.MLP(1, "scalar", 8, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))

    @equinox.filter_jit
    def step(network, state):
        def loss(network):
            return ((jax.vmap(lambda f: middle(network(f)))(features) - observed) ** 2).sum()

        updates, state = optimizer.update(equinox.filter_grad(loss)(network), state)
        return equinox.apply_updates(network, updates), state

    state = optimizer.init(equinox.filter(network, equinox.is_array))
    for _ in range(150):
        network, state = step(network, state)
    np.testing.assert_allclose(jax.vmap(network)(features), orders, atol=2e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_numpyro_steps_towards_the_posterior_of_the_order():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions, infer

    def model():
        order = numpyro.sample("order", distributions.Uniform(0.1, 1.0))
        numpyro.sample("u", distributions.Normal(middle(order), 0.01), obs=measured(0.7))

    guide = infer.autoguide.AutoNormal(model)
    inference = infer.SVI(model, guide, optax.adam(0.05), infer.Trace_ELBO())
    found = inference.run(jax.random.key(0), 200, progress_bar=False)
    assert guide.median(found.params)["order"] == pytest.approx(0.7, abs=0.02)
