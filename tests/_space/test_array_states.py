"""States that are arrays: matrices, nonlocal terms and complex fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp

import fcdr_jax as fc
from fcdr_jax._model.aggregation import coarse_grids
from fcdr_jax._space.array import matrix

TS = np.array([0.0, 0.01, 0.3, 1.0])
RADAU = {"method": fc.Radau(), "rtol": 1e-6}
SIZE = 8
START = np.random.default_rng(0).normal(size=SIZE)
ONES = np.ones(SIZE)


def tridiagonal(below, on, above, size=SIZE):
    return below * np.eye(size, k=-1) + on * np.eye(size) + above * np.eye(size, k=1)


MASS, STIFFNESS = tridiagonal(1, 4, 1) / 6, 30 * tridiagonal(-1, 2, -1)


def problem(order=0.8, initial=START, **fields):
    return fc.Problem(order=order, domain=(), initial=initial, **fields)


def relaxation(order, rates, initial=START, ts=TS):
    """Return E(−rates t^order) initial."""
    values, vectors = np.linalg.eig(rates)
    amounts = np.linalg.solve(vectors, initial)
    decays = [mittag_leffler(-values.astype(complex) * t**order, order, 1.0) for t in ts]
    return (np.array(decays) * amounts) @ vectors.T


def inverted(transform, ts=TS[1:], points=16):
    """Invert a real transform on Weideman's contour."""
    angles = (np.arange(points) + 0.5) * np.pi / points
    cot = 1 / np.tan(0.6407 * angles)
    zs = 2 * points * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    weights = -2j * np.exp(zs) * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)
    return np.array([(weights @ [transform(z / t) for z in zs]).real / t for t in ts])


def response(symbol, stiffness=STIFFNESS, source=0.0, of_rate=lambda z: 0.0):
    """Return u after t = 0, where the memory's symbol is a matrix."""

    def transform(z):
        return np.linalg.solve(symbol(z) + stiffness, (symbol(z) @ START + source) / z + of_rate(z))

    return inverted(transform)


def assert_within(solution, exact, rtol=1e-6):
    assert solution.ok
    assert abs(solution.u[-len(exact) :] - exact).max() <= rtol * abs(solution.u).max()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix, BCOO.fromdense])
def test_matrices_of_each_kind_give_the_mittag_leffler_function(form):
    solution = fc.solve(problem(capacity=form(MASS), reaction=form(STIFFNESS)), ts=TS)
    assert solution.method == "laplace"
    assert solution.x is None
    assert_within(solution, relaxation(0.8, np.linalg.solve(MASS, STIFFNESS)))


@pytest.mark.core
def test_a_problem_passes_through_jit_with_its_sparse_matrices():
    stiffness = BCOO.fromdense(STIFFNESS + tridiagonal(-9, 9, 0), nse=4 * SIZE)  # with padding
    stated = problem(capacity=scipy.sparse.coo_array(MASS), reaction=stiffness)
    solution = jax.jit(lambda stated: fc.solve(stated, ts=TS, method=fc.Laplace()))(stated)
    assert_within(solution, relaxation(0.8, np.linalg.solve(MASS, stiffness.todense())))


@pytest.mark.parametrize("choices", [{}, RADAU], ids=["laplace", "radau"])
def test_storage_capacity_and_exchange_each_keep_their_own_matrix(choices):
    storage, zones = tridiagonal(-0.1, 0.3, -0.1), fc.Exchange([2.0], [0.7])
    fields = {"storage": storage, "capacity": MASS, "exchange": zones, "tempering": 0.4}
    stated = problem(fc.MultiTerm([0.3, 0.8], [1, 2]), reaction=STIFFNESS, source=ONES, **fields)

    def symbol(z):
        kernel = (z + 0.4) ** -0.7 + 2 * (z + 0.4) ** -0.2
        return z * (storage + kernel * MASS + 1.4 / (z + 2) * np.eye(SIZE))

    assert_within(fc.solve(stated, ts=TS, **choices), response(symbol, source=ONES))


def test_orders_by_entry_act_before_a_mass_that_is_not_symmetric():
    orders, mass = np.linspace(0.2, 1.3, SIZE), tridiagonal(0.1, 1, -0.4)
    stated = problem(orders, capacity=mass, reaction=STIFFNESS / 30, initial_rate=ONES)
    exact = response(
        lambda z: mass * z**orders,
        STIFFNESS / 30,
        of_rate=lambda z: mass @ (z ** (orders - 2) * (orders > 1)),
    )
    assert_within(fc.solve(stated, ts=TS), exact)


def test_arrays_of_any_shape_go_entry_by_entry():
    orders = np.array([[0.3, 0.5, 0.7], [0.9, 1.0, 0.6]])
    rates, capacity, initial = 1 + 9 * orders, 2 - orders, START[:6].reshape(2, 3)
    solution = fc.solve(problem(orders, initial, reaction=rates, capacity=capacity), ts=TS)
    each = zip(orders.flat, (rates / capacity).flat, strict=True)
    decays = [mittag_leffler(-rate * TS**order, order, 1.0).real for order, rate in each]
    exact = initial * np.transpose(decays).reshape(4, 2, 3)
    assert solution.u.shape == (4, 2, 3)
    assert_within(solution, exact)


def test_a_complex_field_and_its_weighted_sum():
    weights, hamiltonian = np.linspace(0, 1, SIZE), STIFFNESS / 10
    stated = problem(reaction=1j * scipy.sparse.csr_array(hamiltonian))
    solution = fc.solve(stated, ts=TS, observe={"level": fc.Mean(weights)})
    exact = relaxation(0.8, 1j * hamiltonian)
    assert_within(solution, exact)
    level = exact @ weights / weights.sum()
    assert abs(solution.observed["level"] - level).max() < 1e-6 * abs(level).max()


def test_a_complex_number_turns_at_the_rate_of_its_modulus():
    stated = problem(1.0, 1 + 1j, nonlinear=lambda u, t: 1j * abs(u) ** 2 * u / (u / u))
    assert_within(fc.solve(stated, ts=TS), (1 + 1j) * np.exp(2j * TS))


def test_a_pulse_a_varying_reaction_and_a_crossing():
    def source(t):
        return jnp.where((t > 0.5) & (t < 0.5001), 1e4 * ONES, 0.0)

    stated = problem(1.0, reaction=lambda t: t * STIFFNESS / 30, source=source)
    first = fc.Crossing(fc.Integral(np.eye(SIZE)[0]), 0.6)
    solution = fc.solve(stated, ts=TS, observe={"first": first})
    u, events = START, []
    for span, load in [((0, 0.5), 0), ((0.5, 0.5001), 1e4), ((0.5001, 1), 0)]:

        def rate(t, u, load=load):
            return load - t * STIFFNESS / 30 @ u

        piece = solve_ivp(rate, span, u, "DOP853", rtol=1e-12, events=lambda t, u: u[0] - 0.6)
        u, events = piece.y[:, -1], [*events, *piece.t_events[0]]
    assert_within(solution, u[None])
    assert solution.observed["first"] == pytest.approx(events[0], rel=1e-6)


@pytest.mark.parametrize(
    ("size", "form"),
    [
        (40, np.asarray),
        pytest.param(600, scipy.sparse.csr_array, marks=[pytest.mark.long, pytest.mark.optimised]),
    ],
)
def test_a_wave_that_grows_from_below_the_tolerance_is_not_damped(size, form):
    def solved(block, seed, end):
        rates = scipy.linalg.block_diag(block, tridiagonal(-50, 100, -50, size - 2))
        initial, source = np.r_[seed, 0, np.ones(size - 2)], rates @ np.r_[0, 0, np.ones(size - 2)]
        stated = problem(1.0, initial, reaction=form(rates), source=source, t_final=end)
        wave = scipy.linalg.expm(-end * np.array(block))[:, 0] * seed
        return fc.solve(stated, ts=[end], rtol=1e-3, method=fc.Radau()), np.r_[wave, initial[2:]][
            None
        ]

    assert_within(*solved([[-1.0, 6.0], [-6.0, -1.0]], 1e-7, 16.0), rtol=1e-3)
    assert_within(*solved([[-2.0, 1e-3], [1e-3, 1.0]], 1e-12, 14.0), rtol=1e-3)
    assert_within(*solved([[1e-3, 40.0], [-40.0, 1e-3]], 1e-2, 2.0), rtol=1e-3)


def test_growth_is_not_lost_among_many_waves():
    def solved(rates, end):
        rates, initial = scipy.linalg.block_diag(rates, 0, 0), np.eye(40)[[0, -1]].T @ [1e-7, 1]
        stated = problem(1.0, initial, reaction=rates, source=0 * initial, t_final=end)
        solution = fc.solve(stated, ts=[end], rtol=1e-3, method=fc.Radau())
        return solution, (scipy.linalg.expm(-end * rates) @ initial)[None]

    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    one_grows = np.kron(np.diag(np.geomspace(10, 0.1, 19)), turn) - np.diag(np.arange(38) < 2)
    assert_within(*solved(one_grows, 15.0), rtol=1e-3)
    each_feeds_the_next = np.kron(tridiagonal(-3, 1, 0, 19), np.eye(2)) + np.kron(
        np.eye(19), 10 * turn
    )
    assert_within(*solved(each_feeds_the_next, 10.0), rtol=1e-3)


def test_laplace_declines_a_spectrum_that_it_cannot_bound():
    growing = problem(reaction=STIFFNESS - 12 * np.eye(SIZE), capacity=MASS)
    with pytest.warns(fc.AccuracyWarning, match="leave out the method"):
        declined = fc.solve(growing, ts=TS, method=fc.Laplace())
    assert declined.status == fc.Status.NOT_CONVERGED
    solution = fc.solve(growing, ts=TS)
    assert solution.method == "radau"
    assert_within(solution, relaxation(0.8, np.linalg.solve(MASS, growing.reaction)))


@pytest.mark.slow
def test_a_large_stiff_term_is_solved_by_products_alone():
    size = 600
    initial = np.random.default_rng(1).normal(size=size)
    stated = problem(0.7, initial, nonlinear=lambda u, t: 300 * jnp.diff(jnp.pad(u, 1), 2))
    exact = relaxation(0.7, 300 * tridiagonal(-1, 2, -1, size), initial)
    assert_within(fc.solve(stated, ts=TS), exact)


@pytest.mark.slow
@pytest.mark.optimised
def test_coarse_grids_keep_the_iteration_short_on_a_fine_mesh(monkeypatch):
    """Dividing by the diagonal alone takes over 300 iterations here."""
    monkeypatch.setattr(matrix, "EFFORT", matrix.EFFORT._replace(most_iterations=120))
    side = 100
    line = scipy.sparse.csr_array(side**2 * tridiagonal(-1, 2, -1, side))
    rates, modes = np.linalg.eigh(line.toarray())
    start = np.random.default_rng(2).uniform(size=(side, side))
    decays = mittag_leffler(-np.add.outer(rates, rates).astype(complex), 0.8, 1.0).real
    exact = modes @ (decays * (modes.T @ start @ modes)) @ modes.T
    stated = problem(initial=start.ravel(), reaction=scipy.sparse.kronsum(line, line))
    assert_within(fc.solve(stated, ts=[1.0], method=fc.Laplace()), exact.reshape(1, -1))


@pytest.mark.parametrize("kind", ["star", "pairs", "loops alone", "one way"])
def test_coarse_grids_of_any_graph_interpolate_a_constant_exactly(kind):
    nodes = np.arange(1000)
    ends = {"star": 0 * nodes, "pairs": nodes ^ 1, "loops alone": nodes, "one way": nodes + 1}[kind]
    grids, size = coarse_grids(np.c_[nodes, ends], 1000), 1000
    assert bool(grids) == (kind != "loops alone")
    for to_fine, to_coarse in grids:
        coarse, fine = jnp.ones(to_coarse.values.shape[1]), jnp.arange(float(size))
        np.testing.assert_allclose(to_fine.times(coarse), np.ones(size))
        assert to_coarse.times(fine).sum() == pytest.approx(fine.sum())
        size = len(coarse)


def test_an_iteration_that_fails_gives_a_status_and_no_number(monkeypatch):
    monkeypatch.setattr(matrix, "EFFORT", matrix.EFFORT._replace(most_iterations=1))
    stiffness = scipy.sparse.csr_array(1e5 * tridiagonal(-1, 2, -1, 601))
    with pytest.warns(fc.AccuracyWarning, match="iteration"):
        solution = fc.solve(problem(initial=np.ones(601), reaction=stiffness), nt=2)
    assert solution.status == fc.Status.NOT_CONVERGED
    assert np.isnan(solution.u).all()


def test_radau_has_its_order_on_a_named_grid():
    stated = problem(1.0, reaction=STIFFNESS / 30, capacity=MASS)
    rates = np.linalg.solve(MASS, STIFFNESS / 30)

    def exact(t):
        return jax.scipy.linalg.expm(-rates * t) @ START

    study = fc.convergence(stated, None, [16, 32], fc.Radau(grading=1), exact=exact)
    assert study.orders.final_l2[1] == pytest.approx(5, abs=0.2)
    end = fc.solve(stated, nt=32, method=fc.Radau(grading=1)).u[-1]
    error = np.linalg.norm(end - scipy.linalg.expm(-rates) @ START)
    assert study.errors.final_l2[1] == pytest.approx(error, rel=1e-3)
    with pytest.raises(ValueError, match="initial has shape"):
        fc.convergence(stated, None, [16, 32], exact=jnp.exp)
    with pytest.raises(ValueError, match="state that is an array"):
        fc.manufacture(stated, exact)


@pytest.mark.parametrize("choices", [{"method": fc.Laplace()}, RADAU], ids=["laplace", "radau"])
def test_derivatives_reach_the_entries_of_the_matrices(choices):
    pattern, turn = BCOO.fromdense(STIFFNESS), tridiagonal(0.3, 0.1, -0.2)
    weights = np.arange(SIZE)

    def observed(storage, mass, entries):
        reaction = BCOO((entries, pattern.indices), shape=pattern.shape)
        stated = problem(storage=storage, capacity=mass, reaction=reaction)
        return fc.solve(stated, ts=TS[2:], **choices).u[0] @ weights

    def exact(step):
        storage, mass = (MASS + step * turn) / 3, MASS + 2 * step * turn.T
        return response(lambda z: z * storage + z**0.8 * mass, STIFFNESS + 5 * step * turn)[1]

    of_storage, of_mass, of_entries = jax.grad(observed, (0, 1, 2))(MASS / 3, MASS, pattern.data)
    found = (of_storage * turn / 3 + 2 * of_mass * turn.T).sum()
    found += 5 * of_entries @ turn[tuple(pattern.indices.T)]
    assert found == pytest.approx((exact(1e-4) - exact(-1e-4)) @ weights / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_batch_through_a_network_has_the_gradient_of_its_equations():
    rng = np.random.default_rng(2)
    weights, direction = rng.normal(size=(2, 32, 32)) / 4
    starts = rng.normal(size=(3, 32))

    def loss(weights):
        def end(start):
            stated = problem(1.0, start, nonlinear=lambda u, t: jnp.tanh(weights @ u))
            return fc.solve(stated, ts=[1.0]).u

        return (jax.vmap(end)(starts) ** 2).sum()

    def exact(weights):
        def rate(t, u):
            return np.tanh(weights @ u)

        ends = [
            solve_ivp(rate, (0, 1), u, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] for u in starts
        ]
        return np.square(ends).sum()

    value, gradient = jax.jit(jax.value_and_grad(loss))(weights)
    slope = (exact(weights + 1e-5 * direction) - exact(weights - 1e-5 * direction)) / 2e-5
    assert value == pytest.approx(exact(weights), rel=1e-6)
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-5)


def test_a_jump_between_two_entries_spoils_the_gradient_rather_than_bend_it():
    def end(speed):
        def rate(u, t):
            return jnp.array([speed, 0.0]) * jnp.array([1.0, 0.2])[jnp.argsort(u)[0]]

        return fc.solve(problem(1.0, np.array([0.0, 0.5]), nonlinear=rate), ts=[1.0]).u[0, 0]

    value, slope = jax.jvp(end, (1.0,), (1.0,))
    assert value == pytest.approx(0.6, rel=1e-6)
    assert np.isnan(slope)


def test_a_state_goes_on_under_other_matrices():
    first = fc.solve(problem(capacity=MASS, reaction=STIFFNESS), ts=[0.3], keep_state=True)
    same = problem(capacity=2 * MASS, reaction=2 * STIFFNESS)
    later = fc.solve(same, ts=[1.0], resume=first.state)
    assert_within(later, relaxation(0.8, np.linalg.solve(MASS, STIFFNESS))[-1:])
    with pytest.raises(ValueError, match="shape of the state"):
        fc.solve(problem(initial=START[1:]), ts=[1.0], resume=first.state)


@pytest.fixture(scope="module")
def swept():
    def make(scale):
        return problem(initial=START + 0j, reaction=STIFFNESS, capacity=scale * MASS)

    return make, np.array([1.0, 0.0, 2.0]), {"ts": TS, "method": fc.Laplace()}


def test_a_sweep_flags_a_singular_mass_and_its_store_keeps_the_rest(swept, tmp_path):
    make, scales, choices = swept
    fc.sweep_to_zarr(tmp_path / "runs.zarr", make, scales, **choices)
    stored = fc.read_result(tmp_path / "runs.zarr")
    assert stored.attrs["format_version"] == 9
    assert stored.u.dims == ("member", "level", "entry")
    assert stored.status.values.tolist() == [0, fc.Status.BAD_MEMORY, 0]
    exact = relaxation(0.8, np.linalg.solve(2 * MASS, STIFFNESS))
    np.testing.assert_allclose(stored.u[2], exact, atol=1e-6)


def test_results_are_shown_and_saved(swept, tmp_path):
    make, scales, choices = swept
    runs = fc.sweep(make, scales, **choices)
    assert "max_|u|" in str(runs)
    runs.plot().savefig(tmp_path / "runs.png")
    runs.save(tmp_path / "runs.npz")
    np.testing.assert_array_equal(fc.read_result(tmp_path / "runs.npz").u, runs.u)
    with pytest.raises(ValueError, match=r"complex.*\.npz"):
        runs.save(tmp_path / "runs.nc")
    one = jax.tree.map(lambda leaf: np.real(leaf[0]), runs)
    one = fc.Solution(one.t, None, one.u.reshape(4, 2, 4), one.status, one.cell_peclet)
    assert str(one).startswith("u (t: 4, entry_0: 2, entry_1: 4): OK")
    one.plot().savefig(tmp_path / "one.png")
    for name in ("one.nc", "one.csv"):
        one.save(tmp_path / name)
        np.testing.assert_array_equal(fc.read_result(tmp_path / name).u, one.u)


LAPLACIAN = tridiagonal(-1, 2, -1) - np.diag(tridiagonal(-1, 2, -1).sum(1))


@pytest.mark.parametrize(
    ("fields", "choices", "words"),
    [
        ({"capacity": LAPLACIAN}, {}, "capacity is a singular matrix"),
        (
            {"capacity": scipy.sparse.csr_array(LAPLACIAN)},
            {"nt": 2, "method": fc.Radau()},
            "singular",
        ),
        ({"capacity": np.r_[0, ONES[1:]]}, {}, "both zero"),
        ({"capacity": 1j}, {}, "capacity must be real; divide"),
        ({"reaction": np.eye(3)}, {}, r"reaction has shape \(3, 3\), but initial has shape \(8,\)"),
        ({"source": np.eye(SIZE)}, {}, "source has shape"),
        ({"order": [0.5, 0.6]}, {}, "order has shape"),
        ({"initial": 1.0, "reaction": STIFFNESS}, {}, "give initial as such"),
        ({"initial": np.ones((2, 4)), "reaction": STIFFNESS}, {}, "a state that is a vector"),
        ({"nonlinear": lambda u, t: u.sum()}, {}, r"nonlinear.*returned shape \(\), but u has"),
        ({"nonlinear": lambda u, t: 1j * u}, {}, "give initial as a complex array"),
        ({"source": lambda t: t * ONES[1:]}, {}, r"source.*returned shape \(7,\)"),
        ({"order": 0.5 * ONES}, {"nt": 4}, "TwoLevel does not support an array as order"),
        ({}, {"observe": {"a": fc.Crossing((), 1.0)}}, r"Crossing\(Integral"),
        ({}, {"observe": {"a": fc.Integral(ONES[1:])}}, "the weight of a has shape"),
        ({}, {"observe": {"a": fc.Outflow("left")}}, "no such side"),
    ],
)
def test_bad_input_is_refused_by_name(fields, choices, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(problem(**fields), **choices)
