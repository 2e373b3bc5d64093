"""The command's cache saves tracing, and nothing that happens to it changes a result."""

import dataclasses
import functools
import json
import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fcdr_jax as fc
from fcdr_jax._command import cache as command_cache
from fcdr_jax._command.cache import keeping_compiled_code
from fcdr_jax._files import formula
from fcdr_jax._files.cache import Cache
from fcdr_jax._jax.description import Indescribable, describe
from fcdr_jax._jax.staging import stage
from fcdr_jax._jax.top_level import TopLevelJit

TRACED = []


@functools.partial(TopLevelJit, static_argnames="offset")
def apply(function, x, offset):
    TRACED.append(offset)
    return {"y": function(x) + offset, "nothing": None}


@TopLevelJit
def doubtful(x):
    warnings.warn("a doubt", fc.AccuracyWarning, stacklevel=1)
    return x + 1


@TopLevelJit
def calling_back(x):
    return jax.pure_callback(lambda x: x + len(TRACED), x, x)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: str(tmp_path / "home" / name))
    return tmp_path / "home" / "fcdr-jax"


def run(function, x=2.0, offset=0):
    """Return what a new run of the command would get, and whether it had to trace."""
    TRACED.clear()
    with keeping_compiled_code():
        return apply(stage(function, ()), np.asarray(x), offset)["y"].item(), bool(TRACED)


@pytest.mark.core
def test_other_numbers_reuse_a_program_and_other_operations_do_not():
    assert run(lambda x: 3.0 * x) == (6, True)
    assert run(lambda x: 5.0 * x, 3.0) == (15, False)
    assert run(lambda x: 5.0 + x) == (7, True)
    assert run(lambda x: x - 5.0) == (-3, True)
    assert run(lambda x: 5.0 - x) == (3, True)
    assert run(lambda x: x**2) == (4, True)
    assert run(lambda x: x**3) == (8, True)
    # A number inside a call is part of the program.
    assert run(jax.jit(lambda x: 3.0 * x)) == (6, True)
    assert run(jax.jit(lambda x: 4.0 * x)) == (8, True)
    assert run(lambda x: 3.0 * x, offset=1) == (7, True)
    assert run(lambda x: 3.0 * x) == (6, False)


def test_a_program_is_not_reused_under_other_settings_libraries_or_processors(
    monkeypatch, tmp_path
):
    assert run(jnp.exp)[1]
    with jax.default_matmul_precision("bfloat16"):
        assert run(jnp.exp)[1]
    (tmp_path / "site" / "optimistix-9.dist-info").mkdir(parents=True)
    for change in (
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr("platform.machine", lambda: "another"),
        lambda patch: patch.syspath_prepend(tmp_path / "site"),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            assert run(jnp.exp)[1]
    assert not run(jnp.exp)[1]


def test_a_program_belongs_to_the_source_that_it_was_made_from(monkeypatch, tmp_path):
    shutil.copytree(command_cache._PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(command_cache, "_PACKAGE", tmp_path / "copy")
    module = tmp_path / "copy" / "_methods" / "radau.py"
    text = module.read_text()

    def editing(x):
        module.write_text(text.swapcase())
        return -x

    assert run(editing) == (-2, True)  # and is not kept, since it may be of either source
    module.write_text(text)
    assert [run(lambda x: -x)[1] for _ in range(2)] == [True, False]
    module.write_text(text.swapcase())
    assert run(lambda x: -x) == (-2, True)


def flip_one_bit(entry, other):
    middle = len(entry) // 2
    return entry[:middle] + bytes([entry[middle] ^ 1]) + entry[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [flip_one_bit, lambda entry, _: entry[:-9], lambda *_: b"", lambda _, other: other],
    ids=["corrupted", "truncated", "emptied", "swapped"],
)
def test_damaged_entries_are_replaced(folder, damage, compilations):
    def results():
        compilations.clear()
        found = run(lambda x: 3.0 * x), run(lambda x: 3.0 + x)
        return *found, sum("kept_program" in str(seen) for seen in compilations)

    assert results() == ((6, True), (5, True), 2)
    paths = sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    entries = [path.read_bytes() for path in paths]
    assert len(entries) == 4  # an export and its machine code, for each
    for path, entry, other in zip(paths, entries, [*entries[1:], entries[0]], strict=True):
        path.write_bytes(damage(entry, other))
    assert results() == ((6, True), (5, True), 2)
    assert results() == ((6, False), (5, False), 0)


def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(30, "Read-only file system")

    run(lambda x: 3.0 * x)
    before = set(folder.iterdir())
    monkeypatch.setattr(Path, "write_bytes", refuse)  # a mode would not stop the superuser
    monkeypatch.setattr(os, "utime", refuse)
    assert run(lambda x: 3.0 * x) == (6, False)
    assert run(lambda x: 3.0 + x) == (5, True)
    assert set(folder.iterdir()) == before


def test_a_file_in_the_folders_place_only_costs_the_cache(folder):
    folder.parent.write_text("")
    assert [run(lambda x: 3.0 * x) for _ in range(2)] == [(6, True)] * 2


def test_the_lack_of_a_temporary_folder_only_costs_the_machine_code(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert [run(lambda x: 3.0 * x) for _ in range(2)] == [(6, True), (6, False)]


def test_the_least_recently_used_entries_go_and_foreign_files_stay(tmp_path):
    values = {key: np.random.default_rng(0).bytes(1000) + key.encode() for key in "abcd"}
    cache = Cache(tmp_path, 3500, "", also_evicts=("*-old",))
    for name in ("notes.txt", "x-old", "fcdr-0.partial"):
        (tmp_path / name).write_bytes(bytes(2000))
    for key in "abc":
        for path in tmp_path.iterdir():  # a clock may be too coarse to order them
            os.utime(path, (0, path.stat().st_mtime - 10))
        cache.put(key, values[key])
    assert cache.get("a") == values["a"]
    cache.put("d", values["d"])
    cache.put("too large", np.random.default_rng(0).bytes(4000))
    assert [key for key in (*values, "too large") if cache.get(key)] == ["a", "c", "d"]
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".entry"] == ["notes.txt"]


@pytest.mark.parametrize(
    ("name", "value", "most"),
    [("jax_compilation_cache_max_size", 8000, 8000), ("jax_enable_compilation_cache", False, 0)],
)
def test_jaxs_settings_bound_the_cache_and_switch_it_off(folder, name, value, most):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        assert [run(jnp.negative, offset=k)[0] for k in range(8)] == list(range(-2, 6))
    finally:
        jax.config.update(name, before)
    assert most / 2 <= sum(path.stat().st_size for path in folder.glob("*")) <= most


def test_writers_that_evict_each_other_never_show_half_an_entry(tmp_path):
    def work(seed):
        cache, rng, hits = Cache(tmp_path, 150_000, ""), np.random.default_rng(seed), 0
        for key in rng.integers(5, size=60):
            value = np.random.default_rng(key).bytes(40_000)
            found = cache.get(str(key))
            assert found in (None, value)
            hits += found is not None
            cache.put(str(key), value)
        return hits

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(work, range(4))) > 0
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 150_000


def test_a_warning_from_tracing_and_a_callback_reach_every_run():
    for count in range(2):
        TRACED[:] = [None] * count
        with keeping_compiled_code(), pytest.warns(fc.AccuracyWarning, match="a doubt"):
            assert calling_back(doubtful(np.zeros(()))) == 1 + count


def test_what_cannot_be_named_is_not_kept():
    @dataclasses.dataclass(frozen=True)
    class Holder:
        item: object

    for item in (lambda: 0, object(), functools.partial(max, 1), Holder(Holder)):
        with pytest.raises(Indescribable):
            describe(item)
    alike = [1, 1.0, True, "1", (1,), [1], np.int64(1), np.ones(1, int), 0.0, -0.0, None, "None"]
    assert len({json.dumps(describe(item)) for item in alike}) == len(alike)
    for factor in (2, 3):
        with keeping_compiled_code():
            assert TopLevelJit(lambda x, factor=factor: factor * x)(1.0) == factor


@pytest.mark.core
def test_whatever_a_problem_file_can_hold_has_a_description_of_its_own():
    functions = {
        function: lambda t, function=function, count=count: function(*[t] * count)
        for function, count in formula.FUNCTIONS.values()
    }
    aliases = {jnp.asin, jnp.acos, jnp.atan, jnp.asinh, jnp.acosh, jnp.atanh}
    cases = [case for function, case in functions.items() if function not in aliases]
    cases += [fc.Series([0, 1], [0, 1], hold=hold) for hold in (False, True)]
    cases += [lambda t, f=f: fc.caputo_derivative(f, t, 0.5) for f in (jnp.sin, jnp.cos)]
    cases.append(lambda t: t / formula.FUNCTIONS["gamma"][0](jnp.subtract(3.0, 0.5)))
    descriptions = {json.dumps(describe(jax.tree.structure(stage(case, ())))) for case in cases}
    assert len(descriptions) == len(cases)


def test_the_library_alone_keeps_nothing(folder):
    run(jnp.negative)
    shutil.rmtree(folder)
    assert apply(stage(jnp.tanh, ()), np.zeros(()), 0)["y"] == 0
    assert not folder.exists()


@pytest.mark.long
@pytest.mark.core
def test_a_new_process_reuses_a_solve_with_other_numbers(tmp_path):
    program = """
import sys, jax
from fcdr_jax._command.main import main
def listen(event, seconds, fun_name="", **_):
    print(fun_name, file=sys.stderr)
jax.monitoring.register_event_duration_secs_listener(listen)
main(["solve", sys.argv[1], *"--nx 8 --nt 4 --no-estimate --json".split()])
"""

    def solve(height):
        # With this solver it calls LAPACK, which must be linked in a process that does not trace.
        problem = f'order = 0.5\ninitial = "{height} * x"\n[solver]\nlinear_solver = "lu"'
        (tmp_path / "p.toml").write_text("[problem]\n" + problem)
        done = subprocess.run(
            [sys.executable, "-c", program, tmp_path / "p.toml"],
            cwd=Path(fc.__file__).parents[1],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "moved")},
            capture_output=True,
            text=True,
            check=True,
        )
        traced = "march" in done.stderr
        return json.loads(done.stdout)["u"][4], traced

    u, traced = solve(1)
    assert (u > 0, traced) == (True, True)
    assert any((tmp_path / "moved").iterdir())
    assert solve(2) == (2 * u, False)


def test_an_entry_that_is_a_link_is_replaced_and_not_written_through(tmp_path):
    folder, notes = tmp_path / "cache", tmp_path / "notes.txt"
    cache = Cache(folder, 10_000, "context")
    cache.put("key", b"old")
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.symlink_to(notes)
    notes.write_text("mine")
    cache.put("key", b"new")
    assert (cache.get("key"), notes.read_text()) == (b"new", "mine")
