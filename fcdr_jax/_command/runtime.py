"""Set JAX up for the command: float64 and other processes."""

import argparse
import gc
import ipaddress
import os

import jax

from .._sweep import cluster
from .._version import __version__

_PATIENCE = 30  # minutes, for the last process to start


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes, each started with the same arguments")
    group.add_argument(
        "--distributed", action="store_true", help="find the others through SLURM or Open MPI"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="which this is, from 0")


def _loopback(address: str | None) -> str | None:
    """Return the address if it is one. JAX would listen on every interface, whatever the host."""
    if address is None:
        return None
    host, _, port = address.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"--coordinator takes HOST:PORT, not {address!r}")
    try:
        return address if ipaddress.ip_address(host.strip("[]")).is_loopback else None
    except ValueError:
        return address if host.lower() == "localhost" else None


def _join_cluster(args: argparse.Namespace) -> None:
    given = (args.coordinator, args.processes, args.process_id)
    if given == (None, None, None):
        if not args.distributed:
            return
        if not {"SLURM_STEP_NODELIST", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys():
            raise ValueError("--distributed needs srun or mpirun; elsewhere give --coordinator")
    elif None in given or not 0 <= args.process_id < args.processes:
        raise ValueError("give --coordinator, --processes N and a --process-id from 0 to N - 1")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.config.update("jax_cpu_get_local_topology_timeout_minutes", _PATIENCE)
    jax.config.update("jax_cpu_get_global_topology_timeout_minutes", _PATIENCE)
    jax.distributed.initialize(
        args.coordinator,
        args.processes,
        args.process_id,
        initialization_timeout=60 * _PATIENCE,
        coordinator_bind_address=_loopback(args.coordinator),
    )
    # The first exchange prints a greeting from C++, which would spoil --json on standard output.
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        cluster.agree("their versions of fcdr-jax", __version__)
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)


def configure_jax(args: argparse.Namespace) -> None:
    gc.freeze()  # or every collection during tracing, and the one at exit, walks all of JAX
    jax.config.update("jax_enable_x64", True)
    if args.command == "sweep":
        _join_cluster(args)
