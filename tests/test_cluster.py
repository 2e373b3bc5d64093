"""Sweeps in real processes on loopback, which share the work, disagree, fail or die."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

from fcdr_jax._command.main import main

DECAY = Path(__file__).parents[1] / "experiments" / "problems" / "decay.toml"
OPTIONS = "--vary order=0.3:1:11 --nx 8 --nt 4 --method two-level --ts 0.5,1 --chunk 4 --json"
SWEEP = ["sweep", str(DECAY), *OPTIONS.split()]
PATIENCE = 180  # seconds


@contextlib.contextmanager
def started(*arguments, before=""):
    program = f"{before}\nfrom fcdr_jax._command.main import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", program, *SWEEP, *map(str, arguments)]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def ended(process):
    out, err = process.communicate(timeout=PATIENCE)
    return process.returncode, out, err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def member_of(port, index):
    return "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id", index


def pair(*arguments, second=(), before_second=""):
    port = free_port()
    with (
        started(*arguments, *member_of(port, 0)) as one,
        started(*arguments, *second, *member_of(port, 1), before=before_second) as other,
    ):
        return ended(one), ended(other)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole.npz"
    assert main([*SWEEP, "--out", str(path)]) == 0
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


def test_killed_in_mid_write_it_resumes_on_two_processes(tmp_path, undisturbed):
    path = tmp_path / "s.zarr"
    with started("--out", path, before=KILL_IN_MID_WRITE) as killed:
        assert ended(killed)[0] == -signal.SIGKILL
    assert any(Path(os.environ["XDG_CACHE_HOME"], "fcdr-jax").iterdir()) or sys.platform != "linux"
    (code, out, err), second = pair("--out", path)
    assert (code, *second[:2]) == (0, 0, ""), err
    assert json.loads(out)["solved_now"] == 7
    assert list(path.rglob("*.partial")) == []
    np.testing.assert_allclose(xarray.open_zarr(path).u, undisturbed, atol=1e-14)


def listening_addresses(port):
    tables = [Path("/proc/net", name) for name in ("tcp", "tcp6")]
    rows = [row.split() for t in tables if t.exists() for row in t.read_text().splitlines()[1:]]
    return {row[1].split(":")[0] for row in rows if row[3] == "0A" and row[1][-4:] == f"{port:04X}"}


@pytest.mark.core
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_two_processes_equal_one_and_the_coordinator_listens_on_loopback_alone(
    tmp_path, undisturbed
):
    port, out = free_port(), ("--out", tmp_path / "s.npz")
    with started(*out, *member_of(port, 0)) as first:
        deadline = time.monotonic() + PATIENCE
        while not (addresses := listening_addresses(port)) and time.monotonic() < deadline:
            time.sleep(0.1)
        with started(*out, *member_of(port, 1)) as second:
            (code, text, err), (other_code, *_) = ended(first), ended(second)
    assert (code, other_code) == (0, 0), err
    assert {address[-8:] for address in addresses} == {"0100007F"}
    assert json.loads(text)["workers"] % 2 == 0
    np.testing.assert_allclose(np.load(tmp_path / "s.npz")["u"], undisturbed, atol=1e-14)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (["--nt", "5"], "they differ in their settings"),
        (["--set", "amplitude=1.001"], "gives another u"),
        (["--set", "nothing=1"], "unknown parameter 'nothing'"),
    ],
    ids=["settings", "values", "failure"],
)
def test_both_stop_and_say_why_if_one_differs_or_fails(tmp_path, second, words):
    for code, out, err in pair("--out", tmp_path / "s.zarr", second=second):
        assert (code, out) == (1, "")
        assert words in err
    assert list(tmp_path.iterdir()) == []


DIE_AT_THE_THIRD_SOLVE = """
import itertools, os, signal
from fcdr_jax._sweep.sweep import Sweep
solve_here, calls = Sweep.solve_here, itertools.count(1)
def dying(plan, members):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve_here(plan, members)
Sweep.solve_here = dying
"""


@pytest.mark.core
def test_when_one_dies_the_other_stops_and_keeps_what_was_finished(tmp_path):
    (code, _, err), _ = pair("--out", tmp_path / "s.zarr", before_second=DIE_AT_THE_THIRD_SOLVE)
    assert code == 1
    assert "lost contact with another process" in err
    assert zarr.open_group(tmp_path / "s.zarr")["status"][:].tolist() == [0] * 4 + [-1] * 7
