import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._model.equation import normalise
from fcdr_jax._space.differences.space import DifferenceSpace

pytestmark = pytest.mark.core

PECLET = np.array([0.0, 1.0, -1.0, 2.0, 10.0, 50.0, -50.0])
ENDS = {
    "flux": (fc.Robin(1.0, -0.1), fc.Flux()),
    "mixed": (fc.Prescribed(0.0), fc.Robin(1.0, 0.0)),
}


@functools.cache
def operator(nx, ends):
    """One lane for each cell Péclet number. Returns the matrix, and A and M written out."""
    problem = fc.Problem(order=0.5, left=ENDS[ends][0], right=ENDS[ends][1])
    equation = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], normalise(problem, nx))
    equation = equation._replace(velocity=type(equation.velocity)(PECLET * nx))

    @jax.jit
    def assemble(equation):
        matrix = DifferenceSpace(equation, nx, len(PECLET)).constant_operator.matrix
        columns = jnp.eye(matrix.size)[..., None]
        products = matrix.add_to(0 * columns, columns), matrix.weigh(columns)
        return jax.tree.map(lambda part: part[0], matrix), products

    matrix, products = assemble(equation)
    return matrix, *(np.asarray(columns).T for columns in products)


@pytest.mark.parametrize("solver", ["elimination", "reduction", "lu"])
@pytest.mark.parametrize(
    ("nx", "ends", "shift", "transpose", "reuse"),
    [
        (6, "flux", 40.0, False, False),
        (6, "mixed", 40.0, True, True),
        (33, "flux", 3.0 + 4.0j, False, True),
        (200, "flux", 700 - 800j, True, False),
    ],
)
def test_against_dense_pivoted_lu(solver, nx, ends, shift, transpose, reuse):
    matrix, dense, mass = operator(nx, ends)
    rhs = np.random.default_rng(nx).normal(size=(matrix.size, len(PECLET))).astype(type(shift))
    options = {"transpose": transpose, "reuse": reuse}
    found = jax.jit(lambda m, s, b: m.inverse(s, solver, **options)(b))(
        matrix, np.array([shift]), rhs
    )
    dense = (dense.swapaxes(1, 2) if transpose else dense) + shift * mass
    expected = np.linalg.solve(dense, rhs.T[..., None])[..., 0].T
    # Cyclic reduction loses the square of the condition number, which a fast inflow makes large.
    loss = np.maximum(np.linalg.cond(dense) / 1e5, 1) ** 2 if solver == "reduction" else 1
    assert (abs(found - expected).max(0) < 1e-9 * loss * abs(expected).max(0)).all()


def test_derivatives_through_reduction_match_those_through_lu():
    def gradients(solver):
        def loss(peclet, order):
            problem = fc.Problem(
                order=order,
                velocity=12 * peclet,
                source=1.0,
                right=fc.Robin(1.0, 1.0),
                t_final=0.01,
            )
            return (fc.solve(problem, 12, 3, fc.Radau(linear_solver=solver)).u ** 2).sum()

        compiled = jax.jit(jax.value_and_grad(loss, (0, 1)))
        return np.array([jax.tree.leaves(compiled(peclet, 0.7)) for peclet in PECLET])

    np.testing.assert_allclose(gradients("reduction"), gradients("lu"), rtol=1e-8)
