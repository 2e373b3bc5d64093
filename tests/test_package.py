"""The package as a whole: its layers, its imports and its wheel."""

import ast
import graphlib
import json
import os
import shutil
import subprocess
import sys

import pytest
from paths import ROOT

LAYERS = [
    {"_jax", "_display", "_version"},
    {"_analysis"},
    {"_model"},
    {"_linalg", "_memory", "_features", "_plots", "examples"},
    {"_space", "_analytic", "_results"},
    {"_methods"},
    {"_solve"},
    {"_sweep", "_fit", "_verify"},
    {"_files"},
    {"_command", "__init__"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_point_down_the_layers():
    crossings = set()
    for path in (ROOT / "fcdr_jax").rglob("*.py"):
        parts = path.relative_to(ROOT / "fcdr_jax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                crossings.add((parts[0], node.module.split(".")[0]))
    assert len(crossings) > 20
    assert [(a, b) for a, b in crossings if HEIGHT[b] >= HEIGHT[a]] == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path in (ROOT / "fcdr_jax").rglob("*.py"):
        here = path.relative_to(ROOT).with_suffix("").parts
        imports[here] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = (*here[: -node.level], *filter(None, (node.module or "").split(".")))
                imports[here] |= {module, *((*module, alias.name) for alias in node.names)}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # which raises at a circle
    assert order.index(("fcdr_jax", "_solve", "solve")) < order.index(("fcdr_jax", "__init__"))


@pytest.mark.core
def test_importing_changes_no_setting_and_loads_only_the_solvers_libraries():
    program = """
import sys, jax
before = dict(jax.config.values)
import fcdr_jax
heavy = {"matplotlib", "optax", "optimistix", "xarray", "zarr", "tqdm", "pandas"}
heavy |= {"h5py", "pymatreader", "python_calamine"}
print(heavy & set(sys.modules), {k for k, v in before.items() if jax.config.values[k] != v})
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set() set()\n"


@pytest.mark.slow
def test_installed_from_a_git_url_the_command_needs_only_the_problem(tmp_path):
    pytest.importorskip("hatchling")
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fcdr_jax", source / "fcdr_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    identity = "-c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    for line in ("init -q", "add .", f"{identity} commit -qm source"):
        subprocess.run(["git", *line.split()], cwd=source, check=True)
    # pip builds a wheel from the clone and installs that.
    options = f"-m pip install -q --no-index --no-deps --no-build-isolation --target {target}"
    subprocess.run([sys.executable, *options.split(), f"git+{source.as_uri()}"], check=True)
    shutil.copy(ROOT / "experiments" / "problems" / "paper2.toml", tmp_path)
    line = "sweep paper2.toml --vary order=0.2,0.9 --nx 8 --nt 4 --out s.nc --json"
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}, "text": True}
    where = "import fcdr_jax; print(fcdr_jax.__file__)"
    assert subprocess.check_output([sys.executable, "-c", where], **place).startswith(str(target))
    assert (
        json.loads(subprocess.check_output([target / "bin" / "fcdr", *line.split()], **place))["ok"]
        == 2
    )
