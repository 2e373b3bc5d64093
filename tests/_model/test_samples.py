"""Arrays as data, against SciPy's interpolants, series and quadrature."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from references import decay
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import fcdr_jax as fc

RNG = np.random.default_rng(5)


@pytest.mark.parametrize("between", ["linear", "nearest", "cubic"])
def test_samples_are_scipys_interpolants(between):
    t, x, y = (np.cumsum(RNG.uniform(0.5, 1, size)) for size in (4, 6, 5))
    values, at = RNG.normal(size=(4, 6, 5)), RNG.uniform(1, 2, (3, 7))
    if between == "cubic":
        expected = [
            CubicSpline(y, CubicSpline(x, CubicSpline(t, values)(a))(b))(c) for a, b, c in at.T
        ]
    else:
        expected = RegularGridInterpolator((t, x, y), values, between)(at.T)
    found = jax.jit(fc.Samples(values, (x, y), t, between).__call__)(at[1], at[2], at[0])
    np.testing.assert_allclose(found, expected, atol=1e-12)


def relaxed(values, order, ts, xs, modes=20_000):
    """From initial data that is a broken line through values, which are 0 at the ends."""
    k, nodes = np.pi * np.arange(1, modes), np.linspace(0, 1, len(values))
    bends = np.diff(values, 2) * (len(values) - 1)
    amplitudes = -2 * np.sin(np.outer(k, nodes[1:-1])) @ bends / k**2
    left = mittag_leffler(-np.outer(ts**order, k**2), order, 1.0).real
    return left * amplitudes @ np.sin(np.outer(k, xs))


@pytest.mark.slow
def test_a_bare_array_is_solved_to_the_tolerance_on_the_default_points():
    x = np.linspace(0, 1, 65)
    solution = fc.solve(fc.Problem(order=0.5, initial=np.sin(np.pi * x)))
    assert solution.ok
    np.testing.assert_allclose(solution.x, x, atol=1e-15)
    assert solution.u.shape == (257, 65)
    assert abs(solution.u[:, 32] - decay(0.5, solution.t)).max() < 5e-4
    expected = relaxed(np.sin(np.pi * x), 0.5, np.asarray(solution.t)[[1, 256]], x)
    np.testing.assert_allclose(solution.u[np.array([1, 256])], expected, atol=1e-6)


def resistance(q, xs):
    """∫ dx / q up to places among the samples, for a broken line through them."""
    mean = np.where(np.diff(q) == 0, 1 / q[1:], np.diff(np.log(q)) / (np.diff(q) + 1e-300))
    return np.interp(xs, np.linspace(0, 1, len(q)), np.r_[0, np.cumsum(mean)] / (len(q) - 1))


def steady(q, rtol, **choices):
    problem = fc.Problem(order=1.0, diffusion=q, left=fc.Dirichlet(1.0), t_final=1e4)
    observe = {"flow": fc.Outflow("right")}
    return fc.solve(problem, ts=[1e4], xs=[0.25, 0.5], rtol=rtol, observe=observe, **choices)


X = np.linspace(0, 1, 257)
FIELDS = {
    "smooth": np.exp(np.sin(7 * X)),
    "comb": 1.0 + np.arange(257) % 2 / 3,
    "noise": np.exp(RNG.normal(size=257) / 4),
    "barrier": np.where(np.arange(257) == 77, 0.01, 1.0),
    "ripple": 1 + np.sin(150 * X) / 10,
}


@pytest.mark.long
def test_fields_that_the_elements_can_only_average_are_right_or_not_ok():
    solved = jax.jit(jax.vmap(lambda q: steady(q, 1e-3)))(np.stack(list(FIELDS.values())))
    for k, q in enumerate(FIELDS.values()):
        *near, total = resistance(q, [0.25, 0.5, 1.0])
        if solved.ok[k]:
            np.testing.assert_allclose(
                solved.u[k, 0], 1 - np.array(near) / total, atol=1e-3 * solved.u[k].max()
            )
            assert solved.observed["flow"][k, 0] == pytest.approx(1 / total, rel=1e-3)
    assert solved.ok.sum() >= 4
    assert solved.stats["elements"][0] == 4


@pytest.mark.long
@pytest.mark.parametrize("name", FIELDS)
def test_outside_jit_every_field_meets_a_tight_tolerance(name):
    solution = steady(lambda x, t: jnp.interp(x, X, FIELDS[name]), 1e-7)
    assert solution.ok
    assert solution.observed["flow"][0] == pytest.approx(
        1 / resistance(FIELDS[name], 1.0), rel=1e-7
    )


ZIGZAG = (-1.0) ** np.arange(257) * np.exp(-(((X - 0.35) / 0.05) ** 2))
CLOSED = {"left": fc.Neumann(), "right": fc.Neumann()}
HIDDEN = {
    "an early crossing": (
        fc.Problem(order=1.0, initial=fc.Samples(1 + ZIGZAG / 5), **CLOSED),
        {"ts": [1.0], "observe": {"at": fc.Crossing(X[90], 1.1)}},
    ),
    "a slope on an offset": (
        fc.Problem(order=0.8, initial=300.0, source=fc.Samples(X + 20 * ZIGZAG), **CLOSED),
        {"ts": [1.0], "xs": [0.05, X[90] + 1 / 512], "observe": {"slope": fc.Slope()}},
    ),
    "a pulse in time": (
        fc.Problem(
            order=1.0,
            source=lambda x, t: (
                jnp.interp(x, X, 1 + 1e3 * ZIGZAG) * jnp.exp(-(((t - 0.5) / 0.004) ** 2))
            ),
            **CLOSED,
        ),
        {"ts": [0.5, 1.0], "xs": X[90:92]},
    ),
    "a spike beside the table": (
        fc.Problem(
            order=0.8,
            source=lambda x, t: (
                jnp.interp(x, X[::16], np.ones(17)) + 1e3 / (1 + ((x - 0.3519) / 1e-3) ** 8)
            ),
        ),
        {"ts": [1.0], "xs": [0.3]},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", HIDDEN)
def test_what_averages_would_hide_is_found(name):
    problem, asked = HIDDEN[name]
    found = fc.solve(problem, rtol=1e-3, **asked)
    # With an edge on every sample, nothing is averaged.
    expected = fc.solve(problem, rtol=1e-4, grid=fc.Elements(400), **asked)
    assert found.ok & expected.ok
    for own, values in zip(
        *(jax.tree.leaves((s.u, s.observed)) for s in (found, expected)), strict=True
    ):
        np.testing.assert_allclose(own, values, rtol=0, atol=1e-3 * abs(values).max())


@pytest.mark.slow
def test_the_gradient_reaches_every_sample():
    q, step = FIELDS["smooth"], 1e-6 * np.eye(257)
    found = jax.grad(lambda q: steady(fc.Samples(q), 1e-3).observed["flow"][0])(q)
    expected = [(1 / resistance(q + s, 1.0) - 1 / resistance(q - s, 1.0)) / 2e-6 for s in step]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.long
def test_a_map_in_a_plane_and_samples_on_its_side():
    x, y = np.linspace(0, 1, 64), np.linspace(0, 2, 40)
    q = np.outer(np.exp(np.sin(3 * x)), np.ones_like(y))
    walls = dict.fromkeys(("bottom", "top"), fc.Neumann())
    problem = fc.Problem(
        order=1.0,
        domain=((0, 1), (0, 2)),
        diffusion=q,
        left=fc.Dirichlet(fc.Samples(1 + np.cos(np.pi * y) / 4)),
        t_final=100.0,
        **walls,
    )
    solution = fc.solve(problem, ts=[100.0], rtol=1e-3, observe={"flow": fc.Outflow("right")})
    assert solution.ok
    assert solution.observed["flow"][0] == pytest.approx(2 / resistance(q[:, 0], 1.0), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "choices", [{"rtol": 1e-5}, {"nx": 32, "nt": 64}], ids=["tolerance", "named"]
)
def test_samples_in_space_and_time(choices):
    t, x = np.linspace(0, 1, 9), np.linspace(0, 1, 33)
    source = np.outer(1 + np.pi**2 * t, np.sin(np.pi * x))
    problem = fc.Problem(order=1.0, source=fc.Samples(source, t=t, between="cubic"))
    solution = fc.solve(problem, ts=[0.3, 1.0], xs=[0.5], **choices)
    assert solution.ok
    np.testing.assert_allclose(solution.u[:, 0], [0.3, 1.0], atol=1e-5)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (lambda: {"source": fc.Samples([1, np.nan])}, "Samples holds NaN"),
        (lambda: {"source": [1, np.nan]}, "source holds NaN"),
        (lambda: {"source": np.ones((3, 3))}, r"source has shape \(3, 3\)"),
        (lambda: {"source": fc.Samples(np.ones((3, 3)))}, "source has Samples of shape"),
        (lambda: {"source": fc.Samples([1, 2, 3], [0, 1])}, "2 entries for 3 values"),
        (lambda: {"source": fc.Samples([1, 2, 3], [0, 1, 0.5])}, "x of Samples must increase"),
        (lambda: {"source": fc.Samples([1, 2], [0, 0.9])}, "source has Samples whose x .* cover"),
        (lambda: {"left": fc.Flux(fc.Samples([1, 2], t=[0, 0.5]))}, "left .* t .* cover"),
        (lambda: {"left": fc.Flux(fc.Samples([1, 2]))}, "give them t="),
        (lambda: {"initial": fc.Samples([1, 2], t=[0, 1])}, "initial cannot vary in time"),
        (lambda: {"diffusion": fc.Samples([1, -2])}, "diffusion must be positive"),
        (lambda: {"source": fc.Samples([1, 2, 3], between="cubic")}, "at least 4"),
        (lambda: {"source": fc.Samples([1, 2], between="liner")}, "did you mean 'linear'"),
    ],
)
def test_samples_that_cannot_be_are_refused_by_name(fields, words):
    with pytest.raises(ValueError, match=words):
        fc.solve(fc.Problem(order=0.5, **fields()))


def test_traced_axes_that_fall_short_or_turn_back_give_no_values():
    def status(axis):
        return fc.solve(fc.Problem(order=0.5, source=fc.Samples([1, 2, 3], axis)), 8, 2).status

    found = jax.jit(jax.vmap(status))(np.array([[0, 0.5, 1], [0, 0.5, 0.9], [0, 1.5, 1]]))
    assert found.tolist() == [fc.Status.OK, fc.Status.NOT_FINITE, fc.Status.NOT_FINITE]


MAP = np.array([[1.5, 2.0, 3.25], [4.0, 5.0, 6.0]])
BOX = '[problem]\norder = 1\ndomain = [[0, 1], [0, 1]]\ndiffusion = {{ samples = "{}" }}\n'


def read_map(folder, name, text=None):
    if text is not None:
        (folder / name).write_bytes(text.encode())
    Path(folder, "a.toml").write_text(BOX.format(name))
    return fc.read_problem(folder / "a.toml").diffusion.values


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3.25\n4,5,6",
        "\ufeff1,5;2;3,25;\r\n4;5;6;\r\n;;;\r\n",
        '# a map\n"1,5","2","3,25"\n"4","5","6"\n',
        " 1.5e0   2  3.25\n\n 4  5  6 \n",
    ],
)
def test_a_problem_file_takes_samples_from_beside_itself(tmp_path, text):
    np.save(tmp_path / "q.npy", MAP)
    np.testing.assert_array_equal(read_map(tmp_path, "q.npy"), MAP)
    np.testing.assert_array_equal(read_map(tmp_path, "q.csv", text), MAP)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("q.csv", "x,q\n0,1\n1,2", "line 1 .* no headings"),
        ("q.csv", "1,2\n3", "rows of one length"),
        ("q.csv", "1,,2\n3,4,5", "line 1"),
        ("q.csv", "#DIV/0!,1\n2,3\n4,5", "line 1"),
        ("q.csv", "1\n\n2\n3", "line 2 .* is empty"),
        ("q.csv", "\n", "is empty"),
        ("q.csv", "1,000;2\n3;4", "thousands separator"),
        ("q.csv", "1,nan\n3,4", "the samples of diffusion, holds NaN"),
        ("q.npy", "1,2", "not a .npy file"),
        ("none.npy", None, "cannot read"),
    ],
)
def test_a_file_of_samples_that_is_in_doubt_is_refused(tmp_path, name, text, words):
    with pytest.raises(ValueError, match=words):
        read_map(tmp_path, name, text)
