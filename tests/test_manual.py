"""The code in the README, the lessons, the docstrings and the other pages runs, and is right."""

import doctest
import operator
import re
import shlex
import shutil
import tomllib
from decimal import Decimal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paths import ROOT

import fcdr_jax as fc
from experiments import lessons
from fcdr_jax._command import main as command

README = ROOT / "README.md"
PUBLIC = [name for name in fc.__all__ if name not in ("__version__", "examples")]
PUBLIC += [f"examples.{name}" for name in fc.examples.__all__]
IMPORTS = {"fc": fc, "jax": jax, "jnp": jnp}  # which docs/index.md states
NUMBER = re.compile(r"\d+\.\d+(?:e[-+]\d+)?")
PAGES = sorted((ROOT / "docs").glob("*.md"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def pages_with(language, but=None):
    found = [page for page in PAGES if blocks(page, language) and page.stem != but]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.stem)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    words = [shlex.split(line.removeprefix("srun "), comments=True) for line in lines]
    return [line[1:] for line in words if line[:1] == ["fcdr"]]


def write_table(name, **columns):
    import pandas

    table = pandas.DataFrame(columns)
    (table.to_excel if name.endswith(".xlsx") else table.to_csv)(name, index=False)


@pytest.fixture
def _readers_files(tmp_path, monkeypatch):
    """The files that the manual takes a reader to have."""
    shutil.copytree(ROOT / "experiments" / "problems", tmp_path / "experiments" / "problems")
    monkeypatch.chdir(tmp_path)
    t = np.linspace(10, 600, 60)
    curve = np.asarray(fc.breakthrough(t, 30, velocity=0.12, diffusion=0.1, order=0.95))
    write_table("curve.xlsx", t=t, c=curve + 1e-5 * (-1) ** np.arange(60))
    write_table("runs.csv", run=np.repeat(["A", "B"], 60), t=np.tile(t, 2), c=np.tile(curve, 2))
    write_table("wide.csv", t=t, up=curve, down=curve / 2)
    clock = np.datetime64("2024-05-31T09:30") + t.astype(int).astype("timedelta64[m]")
    write_table("logger.csv", time=clock, bromide=curve)


@pytest.mark.slow
@pytest.mark.parametrize("page", lessons.PAGES, ids=lambda page: page.stem)
@pytest.mark.optimised
def test_a_lesson_runs_alone_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = page.read_text()
    printed = lessons.with_outputs(shown)
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    for new, old in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = Decimal(1).scaleb(Decimal(old).as_tuple().exponent)
        assert abs(Decimal(new) - Decimal(old)) <= last_digit  # which rounding may flip
    drawn = {path.name for path in tmp_path.iterdir()}
    assert drawn == set(re.findall(r"\(\.\./figures/(.*)\)", shown))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = operator.attrgetter(name)(fc).__doc__
    example = doctest.DocTestParser().get_doctest(text, dict(IMPORTS), name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"^::: fcdr_jax\.(.*)", text, re.M)) == sorted(PUBLIC)


@pytest.mark.slow
@pytest.mark.usefixtures("_readers_files")
def test_the_readmes_commands_run(capsys):
    assert [command.main(arguments) for arguments in commands(README)] == [0, 0, 0]
    assert re.search(r"order +0\.8[45]", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.usefixtures("_readers_files")
@pages_with("python")
def test_python_blocks_run(page):
    names = dict(IMPORTS)
    for block in blocks(page, "python"):
        exec(block, names)
    for result in names.values():
        assert not isinstance(result, fc.Solution) or result.ok.all()
        assert not isinstance(result, fc.Fit) or result.converged


@pytest.mark.slow
@pages_with("toml")
def test_problem_files_solve(page, fcdr):
    for block in blocks(page, "toml"):
        Path("p.toml").write_text(block)
        assert "problem" in tomllib.loads(block)
        assert fcdr("solve p.toml --rtol 1e-3 --json")["ok"]


def curves(t, distances, inlet, **others):
    """Return a noisy curve for each distance. The front passes the last early on."""
    flow = {"velocity": 3 * distances[-1] / t[-1], "diffusion": 0.1 * distances[-1] ** 2 / t[-1]}
    clean = np.asarray(fc.breakthrough(t, np.c_[distances], inlet, **flow, **others))
    return clean + 1e-3 * clean.max() * np.random.default_rng(0).normal(size=clean.shape)


def solved(name, **outputs):
    ts = np.linspace(0.25, 1, 4)
    return ts, fc.solve(fc.read_problem(f"{name}.toml"), ts=ts, rtol=1e-3, **outputs).u


def files_for_tracers():
    t = np.arange(30.0, 1201.0, 30.0)
    write_table("curve.csv", t=t, c=curves(t, [30], "pulse:120")[0])
    clock = [f"10:{int(s) // 60:02}:{int(s) % 60:02}" for s in t]
    write_table("logger.csv", time=clock, conc=140 + curves(t, [60], "slug", mass=1e4)[0])
    bridge, weir = curves(t, [250, 500], "slug")
    write_table("reach.csv", t=t, bridge=bridge, weir=weir)
    wells = curves(t, [5, 10], "step", reaction=1e-3)
    write_table("wells.csv", x=np.repeat([5, 10], len(t)), t=np.tile(t, 2), c=wells.ravel())
    runs = np.r_[curves(t, [0.3], "step", order=0.99)[0], curves(t, [0.3], "step")[0]]
    write_table("columns.csv", run=np.repeat(["A", "B"], len(t)), t=np.tile(t, 2), c=runs)
    # A stand-in for CXTFIT's example, which is not ours to keep.
    volumes = np.linspace(0.3, 7, 36)
    zones = {"velocity": 1.2, "diffusion": 0.02, "capacity": 0.2, "rate": 5.0}
    np.savetxt("FIG7-9A.IN", np.c_[volumes, fc.breakthrough(volumes, 1, "pulse:3.102", **zones)])


def files_for_fitting():
    t = np.arange(30.0, 1201.0, 30.0)
    write_table("curve.csv", t=t, c=curves(t, [30], "slug")[0])
    t, u = solved("column", xs=[0.3, 0.8])
    write_table("sensors.csv", t=np.repeat(t, 2), x=np.tile([0.3, 0.8], len(t)), c=u.ravel())


def files_for_command():
    t, u = solved("plume", points=[(0.3, 0.0), (0.5, 0.1)])
    x, y = np.tile([[0.3, 0.5], [0.0, 0.1]], len(t))
    write_table("wells.csv", t=np.repeat(t, 2), x=x, y=y, c=u.ravel())
    t, u = solved("chain", xs=[1.0])
    write_table("outlet.csv", t=t, parent=u["parent"][:, 0], Rn222=u["daughter"][:, 0])


FILES = {
    "tracers": files_for_tracers,
    "fitting": files_for_fitting,
    "command": files_for_command,
    "sweeps": lambda: shutil.copy("decay.toml", "problem.toml"),
}


@pages_with("sh")
def test_commands_have_flags_that_exist(page):
    for arguments in commands(page):
        assert command._parser().parse_args(arguments).command == arguments[0]


@pytest.mark.optimised
@pytest.mark.slow
@pages_with("sh", but="experiments")  # which test_fit_experiments.py runs
def test_commands_run(page, fcdr):
    """Sweeps get eight members and one process. test_cluster.py has several."""
    FILES[page.stem]()
    for arguments in commands(page):
        line = re.sub(r":\d{4,}\b", ":8", " ".join(arguments))
        summary = fcdr(re.sub(r" --(distributed|coordinator).*", "", line) + " --json")
        if arguments[0] == "sweep":
            assert summary["ok"] == 8
        else:
            assert all(fit["converged"] for fit in summary.get("curves", [summary]))


@pytest.mark.parametrize("page", [*lessons.PAGES, *PAGES], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
