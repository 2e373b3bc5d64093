"""Sweeps that outlive a process, or span several."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from references import decay

import fcdr_jax as fc
from fcdr_jax._command.main import main

DECAY = Path(__file__).parents[1] / "experiments" / "problems" / "decay.toml"
RELEASED = Path(__file__).parent / "released" / "2f93b83"
ORDERS = np.linspace(0.3, 1, 11)
SWEEP = (
    f"sweep {DECAY} --vary order=0.3:1:11 --nx 16 --nt 16 --method radau --ts 0.5,1 --json".split()
)


def sine(order, height=1.0):
    return fc.Problem(order=order, initial=lambda x: height * jnp.sin(jnp.pi * x))


def store(path, make=sine, orders=ORDERS, nt=16, reduce=lambda s: {"peak": s.u[-1].max()}):
    return fc.sweep_to_zarr(path, make, orders, 16, nt, fc.Radau(), reduce=reduce, chunk=4)


@pytest.mark.core
def test_a_full_disk_keeps_finished_chunks_and_another_sweep_is_refused(tmp_path, monkeypatch):
    path, write, writes = tmp_path / "s.zarr", zarr.Array.__setitem__, []

    def until_full(array, members, values):
        writes.append(array.basename)
        if writes.count("status") == 2:
            raise OSError(28, "No space left on device")
        write(array, members, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", until_full)
        with pytest.raises(OSError, match=r"No space.*resume"):
            store(path)
    assert xarray.open_zarr(path).status.values.tolist() == [0] * 4 + [-1] * 7
    assert (store(path), store(path)) == (7, 0)
    done = xarray.open_zarr(path)
    np.testing.assert_allclose(done.peak, [decay(order, 1.0) for order in ORDERS], atol=1e-5)
    np.testing.assert_array_equal(done.param, ORDERS)

    for change in (
        {"make": lambda order: sine(order, 1.000001)},
        {"orders": ORDERS[::-1]},
        {"nt": 17},
        {"reduce": lambda s: {"peak": s.u[-1].min()}},
    ):
        with pytest.raises(ValueError, match="another problem"):
            store(path, **change)
    with pytest.raises(ValueError, match="not a sweep store"):
        store(tmp_path)


def forget(path, members):
    zarr.open_group(path, mode="r+")["status"][members] = -1


def test_a_released_store_resumes_to_the_released_numbers(tmp_path, capsys):
    path = shutil.copytree(RELEASED / "unfinished.zarr", tmp_path / "s.zarr")
    text = (RELEASED / "problem.toml").read_text()

    def resume(text):
        (tmp_path / "p.toml").write_text(text)
        options = "--vary order=0.2:0.9:6 --vary height=1,3 --ts 0.5,1 --chunk 4 --json"
        return main(["sweep", str(tmp_path / "p.toml"), *options.split(), "--out", str(path)])

    assert resume(text.replace("0.4", "0.5")) == 1
    assert "the attribute problem differs" in capsys.readouterr().err
    assert resume("# A comment changes nothing.\n" + text) == 0
    assert json.loads(capsys.readouterr().out)["solved_now"] == 8
    resumed, finished = (xarray.open_zarr(p) for p in (path, RELEASED / "finished.zarr"))
    xarray.testing.assert_allclose(resumed, finished, rtol=1e-11, atol=1e-13)


def heights(path, height, values, **options):
    """Store u(x, 0) = height(value) sin πx, two members a chunk."""
    return fc.sweep_to_zarr(path, lambda v: sine(0.5, height(v)), values, 8, 2, chunk=2, **options)


def test_a_store_is_known_by_its_numbers_and_not_by_its_program(tmp_path):
    path, values = tmp_path / "s.zarr", np.array([np.nan, np.nan, 0, 0, 1e-30, 1, 2, 3])
    assert heights(path, lambda v: v, values) == 8
    forget(path, slice(6, 8))
    for other in (
        lambda v: 1.000001 * v,  # the first two chunks are the same
        lambda v: jnp.where(v < 1, 2 * v, v),  # only the member of size 1e-30 differs
        jnp.nan_to_num,  # only the failed members differ
    ):
        with pytest.raises(ValueError, match=r"another problem.*member \d now gives another"):
            heights(path, other, values)
    assert heights(path, lambda v: (v / 3) * 3 * (1 + 1e-14), values) == 2

    forget(path, slice(None))
    assert heights(path, lambda v: 2 * v, values) == 8
    np.testing.assert_allclose(xarray.open_zarr(path).u[:, 0, 4], 2 * values)


def test_the_same_program_with_other_numbers_is_refused(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(4.0)
    heights(path, lambda v: v, values)
    zarr.open_group(path, mode="r+")["u"][3] *= 1.000001  # as another solver would have written
    with pytest.raises(ValueError, match="member 3 now gives another u"):
        heights(path, lambda v: v, values)


def test_a_long_store_is_compared_at_the_extremes_and_between(tmp_path):
    path, values = tmp_path / "s.zarr", np.random.default_rng(0).permutation(80) + 1.0
    options = {"reduce": lambda s: s.u[0, 4]}
    heights(path, lambda v: v, values, **options)
    for touched in ([1], [80], values[30:40]):
        with pytest.raises(ValueError, match="another problem"):
            heights(path, lambda v, at=touched: v + (v == np.array(at)).any(), values, **options)


def test_float32_resumes_within_its_own_rounding(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(1.0, 5.0)
    with jax.enable_x64(False):
        heights(path, lambda v: v, values)
        forget(path, slice(2, 4))
        with pytest.raises(ValueError, match="another problem"):
            heights(path, lambda v: 1.001 * v, values)
        assert heights(path, lambda v: 1.000001 * v, values) == 2
    with pytest.raises(ValueError, match=r"float32.*not float64"):
        heights(path, lambda v: v, values)


def start(*arguments, before=""):
    program = f"{before}\nfrom fcdr_jax._command.main import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", program, *SWEEP, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process):
    try:
        out, err = process.communicate(timeout=180)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole.npz"
    finish(start("--out", path, "--chunk", 4))
    assert any(Path(os.environ["XDG_CACHE_HOME"], "fcdr-jax").iterdir()) or sys.platform != "linux"
    return np.load(path)["u"]


# Die with half of the second chunk's bytes on the disk.
KILL_IN_MID_WRITE = """
import os, pathlib, signal
replace = pathlib.Path.replace
def dying(source, target):
    if "/u/c/1/" in str(target):
        os.truncate(source, source.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(source, target)
pathlib.Path.replace = dying
"""


def test_killed_in_mid_write_it_resumes_to_the_same_result(tmp_path, undisturbed):
    options = ("--out", tmp_path / "s.zarr", "--chunk", 4)
    killed = start(*options, before=KILL_IN_MID_WRITE)
    killed.communicate(timeout=180)
    assert killed.returncode == -signal.SIGKILL
    assert json.loads(finish(start(*options)))["solved_now"] == 7
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "s.zarr").u, undisturbed)


@pytest.mark.parametrize(
    "stored", [pytest.param(0, id="new", marks=pytest.mark.core), pytest.param(4, id="resumed")]
)
def test_two_processes_on_loopback_equal_one(tmp_path, undisturbed, stored):
    if stored:
        assert main([*SWEEP, "--out", str(tmp_path / "s.zarr"), "--chunk", "4"]) == 0
        forget(tmp_path / "s.zarr", slice(stored, None))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = (
        "--out",
        tmp_path / "s.zarr",
        "--chunk",
        8,
        "--coordinator",
        address,
        "--processes",
        2,
    )
    processes = [start(*options, "--process-id", index) for index in (0, 1)]
    try:
        first, second = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert json.loads(first)["workers"] % 2 == 0
    assert json.loads(first)["solved_now"] == 11 - stored
    assert second == ""
    np.testing.assert_allclose(xarray.open_zarr(tmp_path / "s.zarr").u, undisturbed, atol=1e-14)
