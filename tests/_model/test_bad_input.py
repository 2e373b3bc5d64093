import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc

pytestmark = pytest.mark.core


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"order": 0}, "order"),
        ({"order": 1.01}, "order"),
        ({"order": np.nan}, "order"),
        ({"order": np.array([0.5, 0.6])}, "order.*sweep"),
        ({"order": "0.5"}, "order"),
        ({"order": lambda x, t: 0.5}, "order"),
        ({"diffusion": 0}, "diffusion"),
        ({"diffusion": np.linspace(-1, 1, 9)}, "diffusion"),
        ({"diffusion": np.ones(8)}, r"diffusion.*nx \+ 1 = 9"),
        ({"velocity": np.inf}, "velocity"),
        ({"velocity": 1j}, "velocity"),
        ({"reaction": None}, "reaction"),
        ({"initial": [0, np.nan, *[0] * 7]}, "initial"),
        ({"initial": lambda x, t: x}, r"initial.*f\(x\)"),
        ({"source": lambda t: t}, r"source.*f\(x, t\)"),
        ({"source": lambda x, t: np.sin(x)}, "source.*jax.numpy"),
        ({"source": lambda x, t: 1.0 if t < 1 else 0.0}, "source.*jnp.where"),
        ({"source": lambda x, t: jnp.ones(3)}, "source.*shape"),
        ({"source": lambda x, t: 1j * x}, "source.*complex"),
        ({"domain": (1, 1)}, "domain"),
        ({"domain": (0, 1, 2)}, "domain"),
        ({"t_final": 0}, "t_final"),
        ({"left": 0.0}, "left.*Dirichlet"),
        ({"right": fc.Neumann(lambda x, t: x)}, r"right.*f\(t\)"),
        ({"tempering": -1}, "tempering"),
        ({"capacity": 0}, "storage and capacity"),
        ({"storage": 1}, "storage.*Radau"),
        ({"capacity": 2}, "capacity.*Radau"),
        ({"tempering": 1}, "tempering.*Radau"),
        ({"nonlinear": lambda u, x, t: u}, "nonlinear.*Radau"),
        ({"difusion": 1}, "did you mean 'diffusion'"),
    ],
)
def test_bad_fields_are_named(fields, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5).replace(**fields), 8, 4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"nx": 5}, "nx must be at least 6"),
        ({"nx": 8.0}, "nx must be a whole"),
        ({"nt": 0}, "nt"),
        ({"ts": [1.001]}, "ts"),
        ({"ts": [-0.1]}, "ts"),
        ({"ts": []}, "ts"),
        ({"xs": [[0.5]]}, "xs"),
        ({"xs": [1.5]}, "xs"),
        ({"method": "radau"}, "method"),
        ({"method": fc.Radau(breaks=(1.0,))}, "breaks"),
        ({"method": fc.Radau(breaks=(0.6, 0.4))}, "breaks"),
        ({"method": fc.Radau(breaks=(0.4, 0.6)), "nt": 2}, "nt"),
        ({"method": fc.Radau(mesh=[0, 0.5, 1]), "nt": 3}, "mesh"),
        ({"method": fc.Radau(mesh=[0, 0.5, 0.9])}, "mesh"),
        ({"method": fc.Radau(mesh=[0, 1.5, 1])}, "mesh"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5), **{"nx": 8, **arguments})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fc.TwoLevel(overhang="quadratc"), "did you mean 'quadratic'"),
        (lambda: fc.Radau(grading=0.5), "grading"),
        (lambda: fc.Radau(mesh=[0, 1], grading=2), "one or the other"),
        (lambda: fc.Robin(0, 0, 1), "Robin"),
        (lambda: fc.Dirichlet(np.nan), "Dirichlet"),
        (lambda: fc.solve(fc.examples.paper1(0.5, prescribed=True), 7), "nx.*at least 8"),
        (lambda: fc.sweep(fc.examples.paper1, {"a": [1], "b": [1, 2]}), "leading axis"),
        (lambda: fc.sweep(fc.examples.paper1, []), "params"),
        (lambda: fc.sweep(fc.examples.paper1, np.ones((2, 2))), "order"),
        (lambda: fc.sweep(lambda order: order, [0.5]), "must be a Problem"),
    ],
)
def test_other_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_functions_are_judged_where_the_march_samples_them():
    def attempt(crossing, end):
        fields = {"diffusion": lambda x, t: crossing - t, "source": lambda x, t: jnp.sqrt(end - t)}
        return fc.solve(fc.Problem(order=0.5, **fields), 8, 4)

    assert attempt(2.0, 2.0).ok
    with pytest.raises(ValueError, match="diffusion must be positive"):
        attempt(0.5, 2.0)
    with pytest.raises(ValueError, match=r"source is NaN or infinite at t = 0\.5"):
        attempt(2.0, 0.5)
    with pytest.raises(ValueError, match=r"source.*past t_final"):
        attempt(2.0, 1.0)
