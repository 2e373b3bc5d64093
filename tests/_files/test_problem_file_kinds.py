"""Problem files for boxes, other geometries, fluxes, systems and problems without space."""

import math

import pytest

import fcdr_jax as fc
from fcdr_jax._files.problem_file import ProblemFile

BOX = """
[parameters]
speed = 3
[problem]
order = 0.5
domain = [[0, 1], [0, "speed"]]
diffusion = [2, "1 + x * y"]
velocity = ["speed * y", { series = { t = [0, 1], values = [0, 4] } }]
initial = "x + 10 * y + t"
nonlinear = "u * y - x"
left = { dirichlet = "y + 10 * t" }
right = { flux = { value = 1, nonlinear = "-u^2 * y" } }
bottom = "periodic"
top = "Periodic"
[solver]
points = [[0.5, "speed / 2"]]
elements = [4, 2.0]
"""
SYSTEM = """
[parameters]
k = 2
[problem]
order = 0.5
diffusion = 3
reaction = "10 * order"
t_final = "k"
[parts.a]
flux = "a * a_x + u"
[parts.B]
order = 0.25
diffusion = 0
coupling = "k * a - B * x + order * t"
"""


@pytest.fixture
def read(tmp_path):
    def parsed(text):
        (tmp_path / "p.toml").write_text(text)
        return ProblemFile(tmp_path / "p.toml")

    return parsed


def test_a_box_takes_its_coordinates_in_order(read):
    file = read(BOX)
    box = file.problem({"speed": 5.0})
    assert box.domain == ((0, 1), (0, 5))
    assert (box.diffusion[0], box.diffusion[1](2.0, 3.0, 0.0)) == (2, 7)
    assert [p(1.0, 2.0, 0.25) for p in box.velocity] == [10, 1]
    assert (box.initial(1.0, 2.0), box.nonlinear(5.0, 1.0, 2.0, 0.0)) == (21, 9)
    assert box.left.value(0.0, 2.0, 3.0) == 32
    assert (box.right.value, box.right.nonlinear(3.0, 1.0, 2.0, 0.0)) == (1, -18)
    assert (box.bottom, box.top) == (fc.Periodic(), fc.Periodic())
    assert file.outputs({"speed": 5.0}) == {"points": [[0.5, 2.5]]}
    assert file.settings["elements"] == (4, 2)


def test_a_sphere_with_a_flux_and_a_nonlinear_wall(read):
    problem = read(
        '[problem]\norder = 1\ngeometry = "Sphere"\ndomain = [[1, 3]]\nflux = "u - 2*u_x + x*t"\n'
        'right = { flux = { nonlinear = "u * x + t" } }'
    ).problem({})
    assert (problem.geometry, problem.domain) == ("sphere", (1, 3))
    assert problem.flux(7.0, 1.0, 2.0, 10.0) == 25
    assert problem.right.nonlinear(2.0, 0.5) == 6.5


def test_parts_inherit_and_can_be_changed_apart(read):
    file = read(SYSTEM)
    system = file.problem({})
    a, b = system.parts.values()
    assert (a.order, a.diffusion, a.reaction, a.t_final) == (0.5, 3, 5, 2)
    assert (b.order, b.diffusion, b.reaction, b.t_final) == (0.25, 0, 2.5, 2)
    assert a.flux(2.0, 5.0, 0.0, 0.0) == 12
    assert system.coupling({"a": 10.0, "B": 3.0}, 2.0, 4.0) == {"B": 15}

    changes = {"a.Reaction": 7.0, "reaction": 1.0, "ORDER": 0.75, "b.diffusion": 0.5}
    a, b = file.problem({file.adjustable(k): v for k, v in changes.items()}).parts.values()
    assert (a.order, a.diffusion, a.reaction) == (0.75, 3, 7)
    assert (b.order, b.diffusion, b.reaction) == (0.25, 0.5, 1)
    assert [file.value_of(name, {}) for name in ("order", "B.order", "k")] == [0.5, 0.25, 2]


def test_without_space_parts_may_be_named_like_axes(read):
    parts = '[parts.x]\ncoupling = "y - x"\n[parts.y]\ninitial = "pi"\ncoupling = "x * t"'
    system = read(f"[problem]\norder = 1\ndomain = []\n{parts}").problem({})
    assert (system.parts["y"].domain, system.parts["y"].initial) == ((), math.pi)
    assert system.coupling({"x": 2.0, "y": 7.0}, 3.0) == {"x": 5, "y": 6}


def test_a_line_may_still_have_parameters_named_like_the_new_variables(read):
    names = "[parameters]\ny = 2\nz = 3\nu_x = 5\n"
    file = read(names + '[problem]\norder = 1\nnonlinear = "Y * z * u_x * u"')
    assert file.problem({file.adjustable("y"): 7.0}).nonlinear(2.0, 0.0, 0.0) == 210


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (BOX, "speed = 3", "speed = 3\ny = 1", "cannot be named 'y'"),
        (BOX, '"speed"]]', '"y"]]', "cannot depend on y"),
        (BOX, "10 * y", "10 * Y", "unknown name 'Y'"),
        (BOX, "10 * y", "10 * z", "unknown name 'z'"),
        (BOX, "[[0, 1], ", "[0, 1, ", "domain must be"),
        (BOX, "[2, ", "[2, 2, ", "one for each of x, y"),
        (BOX, "bottom", "back", "back does not apply"),
        (BOX, 'nonlinear = "u *', 'flux = "u *', "flux does not apply"),
        (BOX, '"x + 10 * y + t"', "[1, 2]", "node values only in one"),
        (BOX, '"x + 10 * y + t"', "{ point = { x = 0.5 } }", "point only in one"),
        (BOX, 'top = "Periodic"', "", "both bottom and top"),
        (BOX, '"Periodic"', "{ periodic = true }", 'top = "periodic"'),
        (BOX, '{ value = 1, nonlinear = "-u^2 * y" }', '1, nonlinear = "u"', "value = 0, nonl"),
        (BOX, "order = 0.5", 'order = 0.5\ngeometry = "sphere"', "sphere has one axis"),
        (SYSTEM, "t_final", "domain = []\nt_final", "diffusion does not apply"),
        (SYSTEM, "k = 2", "k = 2\nu_x = 1", "u_x is a variable in a.flux"),
        (SYSTEM, "k = 2", "k = 2\na = 1", "cannot be named 'a'"),
        (SYSTEM, "a * a_x", "B * a_x", "belongs in coupling"),
        (SYSTEM, "k * a", "k * u", "use the parts' names"),
        (SYSTEM, "k * a", "k * A", "unknown name 'A'"),
        (SYSTEM, "parts.B", "parts.u", "a.flux.*cannot depend on u"),
        (SYSTEM, "parts.B", "parts.x", "part cannot be named 'x'"),
        (SYSTEM, "order = 0.25", "t_final = 1", "parts share t_final"),
        (SYSTEM, "order = 0.25", "order = 2", "part B: order must lie"),
        (SYSTEM, "order = 0.25", 'exact = "t"', "every part or for none"),
        (SYSTEM, "order = 0.5", "", r"order, or one in \[parts.a\]"),
        (SYSTEM, "order = 0.5", 'order = 0.5\ncoupling = "a"', r"under \[parts.NAME\]"),
        (SYSTEM, "[parts.a]", "[parts]", "table of its own"),
    ],
    ids=lambda text: text.strip()[:16],
)
def test_mistakes_are_named(read, text, old, new, words):
    assert old in text
    with pytest.raises(ValueError, match=words):
        read(text.replace(old, new)).problem({})


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        (BOX, "velocity", "value for each axis"),
        (BOX, "diffusion", "value for each axis"),
        (BOX, "a.order", "has no parts"),
        (SYSTEM, "c.order", "unknown part 'c'"),
        (SYSTEM, "a.k", "unknown parameter"),
        (SYSTEM, "a.t_final", "parts share t_final"),
        (SYSTEM.replace("[parts.a]", "[parts.a]\norder = 1"), "order", "as in a.order"),
    ],
    ids=lambda text: text.strip()[:16],
)
def test_names_that_cannot_be_changed(read, text, name, words):
    with pytest.raises(ValueError, match=words):
        read(text).adjustable(name)
