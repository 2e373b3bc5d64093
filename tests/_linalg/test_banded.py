import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._methods.tableau import radau_iia
from fcdr_jax._model.field import Field
from fcdr_jax._model.normal_form import normalise
from fcdr_jax._model.parts import Parts
from fcdr_jax._space.differences.space import DifferenceSpace

PECLET = np.array([0.0, 1.0, -1.0, 2.0, 10.0, 50.0, -50.0])
ENDS = {
    "flux": (fc.Robin(1.0, -0.1), fc.Flux()),
    "mixed": (fc.Prescribed(0.0), fc.Robin(1.0, 0.0)),
    "given": (fc.Dirichlet(), fc.Prescribed(0.0)),
}


@functools.cache
def operator(nx, ends):
    """One lane for each cell Péclet number. Returns the matrix, and A and M written out."""
    problem = fc.Problem(order=0.5, left=ENDS[ends][0], right=ENDS[ends][1])
    equation = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], normalise(problem, nx))
    part = equation.parts[0]._replace(velocities=(Field(PECLET * nx),))
    equation = dataclasses.replace(equation, parts=Parts.of([part]))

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
        (20, "given", 40.0, True, False),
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


@pytest.mark.parametrize("solver", ["elimination", "reduction", "lu"])
@pytest.mark.parametrize(("nx", "ends", "transpose"), [(20, "given", False), (33, "flux", True)])
def test_coupled_stages_against_a_dense_solve(solver, nx, ends, transpose):
    matrix, dense, mass = operator(nx, ends)
    factors, coupling = np.array([1.0, 1e-3, 50.0]), 40 * np.linalg.inv(radau_iia(3).matrix)
    stages = jax.tree.map(lambda part: np.multiply.outer(factors, part), matrix)
    stages = dataclasses.replace(stages, mass=None if matrix.mass is None else matrix.mass[None])
    rhs = np.random.default_rng(nx).normal(size=(3, matrix.size, len(PECLET)))
    solve = jax.jit(lambda m, c, b: m.coupled_inverse(c, solver, transpose=transpose)(b))
    found = solve(stages, coupling[..., None], rhs).reshape(-1, len(PECLET))
    whole = np.kron(np.diag(factors), dense) + np.kron(coupling, mass)
    whole = whole.swapaxes(1, 2) if transpose else whole
    expected = np.linalg.solve(whole, rhs.reshape(-1, len(PECLET)).T[..., None])[..., 0].T
    assert (abs(found - expected).max(0) < 1e-9 * abs(expected).max(0)).all()


@pytest.mark.core
def test_coupled_stages_compile_for_many_lanes():
    """XLA hands large sums to a library, which the elimination's one kernel could not call."""
    one = jax.tree.map(lambda part: part[None, ..., :1], operator(20, "given")[0])
    scales = np.linspace(1, 2, 700)
    rhs, coupling = (
        np.ones((3, one.size, 700)),
        np.linalg.inv(radau_iia(3).matrix)[..., None] * scales,
    )
    solve = jax.jit(lambda m, c, b: m.coupled_inverse(c, "auto", transpose=False)(b))
    found = solve(one, coupling, rhs)
    np.testing.assert_allclose(one.add_to(np.einsum("ijl,jnl->inl", coupling, found), found), rhs)


@pytest.mark.slow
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
