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

import jax
import numpy as np
import pytest
import xarray
import zarr
from paths import PROBLEMS

import fcdr_jax as fc
from fcdr_jax._command import limits
from fcdr_jax._command.main import main
from fcdr_jax._jax import processes
from fcdr_jax._sweep import cluster

DECAY = PROBLEMS / "decay.toml"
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


@pytest.mark.long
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


@pytest.mark.slow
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
from fcdr_jax._sweep.batch import Sweep
solve_here, calls = Sweep.solve_here, itertools.count(1)
def dying(plan, members):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve_here(plan, members)
Sweep.solve_here = dying
"""


@pytest.mark.long
@pytest.mark.core
def test_when_one_dies_the_other_stops_and_keeps_what_was_finished(tmp_path):
    (code, _, err), _ = pair("--out", tmp_path / "s.zarr", before_second=DIE_AT_THE_THIRD_SOLVE)
    assert code == 1
    assert "lost contact with another process" in err
    assert zarr.open_group(tmp_path / "s.zarr")["status"][:].tolist() == [0] * 4 + [-1] * 7


LIBRARY = """
import sys, time, jax, numpy as np, fcdr_jax as fc
port, rank, delay = map(int, sys.argv[1:4])
jax.config.update("jax_num_cpu_devices", 2 - rank)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
jax.devices()
time.sleep(rank * delay)
"""


@contextlib.contextmanager
def library_pair(program, delay=0):
    """The first process has two devices, and the second has one and may come late."""
    command, port = [sys.executable, "-c", LIBRARY + program], free_port()
    options = {"stdout": -1, "stderr": -1, "text": True}
    with (
        subprocess.Popen([*command, str(port), "0", str(delay)], **options) as one,
        subprocess.Popen([*command, str(port), "1", str(delay)], **options) as other,
    ):
        try:
            yield one, other
        finally:
            one.kill()
            other.kill()


@pytest.mark.long
@pytest.mark.parametrize("delay", [pytest.param(0, marks=pytest.mark.core), 75])
def test_processes_may_have_unequal_devices_and_come_late(delay):
    program = """
runs = fc.sweep(fc.examples.paper1, np.linspace(0.2, 1, 7), 16, 8, ts=[1.0])
assert abs(runs.u[:, 0] - np.sin(runs.x)).max() < 1e-4
print("members", len(runs.u))
"""
    with library_pair(program, delay) as both:
        for code, out, err in map(ended, both):
            assert (code, out.splitlines()[-1:]) == (0, ["members 7"]), err


@pytest.mark.slow
def test_sigterm_ends_a_sweep_and_its_store_resumes(tmp_path):
    program = f"""
from fcdr_jax._sweep.batch import Sweep
solve_here = Sweep.solve_here
def stalling(plan, members):
    if members[0] >= 4 and len(set(members)) > 1 and members[-1] - members[0] == 1:
        print("stalled", flush=True)
        time.sleep(1000)
    return solve_here(plan, members)
Sweep.solve_here = stalling
orders = np.linspace(0.2, 1, 12)
fc.sweep_to_zarr({str(tmp_path / "s.zarr")!r}, fc.examples.paper1, orders, 16, 8, ts=[1.0], chunk=4)
"""
    with library_pair(program) as both:
        for process in both:
            assert "stalled\n" in process.stdout
        for process in both:
            process.terminate()
        assert -signal.SIGTERM in [ended(process)[0] for process in both]
    assert zarr.open_group(tmp_path / "s.zarr")["status"][:].tolist() == [0] * 4 + [-1] * 8
    with jax.enable_x64(False):
        orders = np.linspace(0.2, 1, 12)
        fc.sweep_to_zarr(tmp_path / "s.zarr", fc.examples.paper1, orders, 16, 8, ts=[1.0], chunk=4)
    stored = xarray.open_zarr(tmp_path / "s.zarr")
    np.testing.assert_allclose(stored.u[:, 0], [np.sin(np.ravel(stored.x)[:17])] * 12, atol=1e-4)


def test_only_a_broken_connection_is_called_a_lost_process(monkeypatch):
    def answer(error):
        def failing(_):
            raise error

        monkeypatch.setattr(processes, "gathered", failing)
        cluster._roll_call("here")

    with pytest.raises(ValueError, match="cannot reshape"):
        answer(ValueError("cannot reshape array of size 3"))
    with pytest.raises(cluster.LostError, match="reset by peer"):
        answer(ValueError("UNKNOWN: Gloo AllGather failed: Connection reset by peer"))


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 3e6, "slurm/memory.max": "max"}),
        ("0::/", {"memory.max": 3e6}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": 3e6,
                "memory/memory.limit_in_bytes": 9e18,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
    ],
    ids=["job", "container", "version 1"],
)
def test_the_memory_guard_reads_the_jobs_own_cgroup(own, files, tmp_path, monkeypatch):
    for name, limit in {**files, "own": own}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit if isinstance(limit, str) else int(limit)}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.memory_bytes() == 3e6
