import codecs
import math

import pytest

import fcdr_jax as fc
from fcdr_jax._files.problem_file import ProblemFile

CLEAN = """# Café
[parameters]
height = 2.0
twice = "2 * height"

[problem]
order = 0.5
domain = [0, "pi"]
t_final = 3
diffusion = "exp(t) + order"
initial = "twice * sin(x)"
nonlinear = "u * (1 - u)"
left = { neumann = "height * t" }
right = { robin = { a = 1, b = "x", value = 0.25 } }

[solver]
nx = 1.6e1
method = "radau"
breaks = ["height"]
"""


def read(tmp_path, content):
    path = tmp_path / "problem.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ProblemFile(path)


def upper_keys(text):
    halves = (line.partition("=") for line in text.splitlines())
    return "\n".join(key.upper() + equals + rest for key, equals, rest in halves)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        upper_keys(CLEAN).replace("neumann", "Neumann").replace("T_FINAL", "T-Final"),
    ],
    ids=["clean", "mark", "crlf", "utf-16", "utf-16 unmarked", "cp1252", "letter case"],
)
def test_every_way_of_saving_gives_the_same_problem(tmp_path, content):
    file = read(tmp_path, content)
    values = {file.adjustable("height"): 1.5}
    problem = file.problem(values)
    assert (problem.order, problem.domain, problem.t_final) == (0.5, (0, math.pi), 3)
    assert problem.diffusion(0.0, 1.0) == pytest.approx(math.e + 0.5)
    assert problem.initial(1.0) == pytest.approx(3 * math.sin(1))
    assert problem.nonlinear(3.0, 0.0, 0.0) == -6
    assert problem.left.value(2.0) == 3
    assert problem.right == fc.Robin(1, math.pi, 0.25)
    assert file.method("radau", values) == fc.Radau(breaks=[1.5])
    assert file.settings["nx"] == 16


def test_manufactured_files_derive_their_data(tmp_path):
    file = read(tmp_path, '[problem]\norder = 1\nexact = "t * x^2 + 1"\nmanufactured = true')
    problem = file.problem({})
    assert problem.source(3.0, 2.0) == pytest.approx(9 - 4)
    assert problem.right.value(2.0) == 3


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("diffusion", "difusion", "did you mean 'diffusion'"),
        ("[solver]", "[solvers]", "did you mean 'solver'"),
        ("neumann", "neuman", "did you mean 'neumann'"),
        ("order = 0.5", "order = 0.5\nORDER = 0.6", "order twice"),
        ("order = 0.5", "", "gives the order"),
        ("order = 0.5", "order = true", "order must be a number"),
        ("order = 0.5", "order = nan", "order holds NaN"),
        ("order = 0.5", 'order = 0.5\ntempering = "t"', "cannot depend on t"),
        ("order = 0.5", "order = 0,5", "not valid TOML"),
        ("# Café", "nx = 3", r"belongs under \[solver\]"),
        ("# Café", "format_version = 2", "upgrade"),
        ("height = 2.0", "x = 2.0", "cannot be named"),
        ("a = 1, ", "", "robin"),
        ("t_final = 3", "t_final = " + "[" * 5000 + "]" * 5000, "nested"),
        ("# Café", "a" + ".a" * 100_000 + " = 1", "nested"),
        ("# Café", "#" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, CLEAN.replace(old, new))
