"""Sweeps that outlive a process, or span several."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from references import decay

import fcdr_jax as fc

DECAY = Path(__file__).parents[1] / "experiments" / "problems" / "decay.toml"
ORDERS = np.linspace(0.3, 1, 11)
SWEEP = f"sweep {DECAY} --vary order=0.3:1:11 --nx 16 --nt 16 --ts 0.5,1 --json".split()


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


@pytest.mark.core
def test_two_processes_on_loopback_equal_one(tmp_path, undisturbed):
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
    assert second == ""
    np.testing.assert_allclose(xarray.open_zarr(tmp_path / "s.zarr").u, undisturbed, atol=1e-14)
