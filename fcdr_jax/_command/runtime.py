"""Set JAX up for the command: float64 and other processes."""

import argparse
import gc
import os

import jax

from .._sweep.partition import common_core_count


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes, each started with the same arguments")
    group.add_argument(
        "--distributed", action="store_true", help="find the others through SLURM or Open MPI"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="which this is, from 0")


def _join_cluster(args: argparse.Namespace) -> None:
    given = (args.coordinator, args.processes, args.process_id)
    if given == (None, None, None):
        if not args.distributed:
            return
        if not {"SLURM_STEP_NODELIST", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys():
            raise ValueError("--distributed needs srun or mpirun; elsewhere give --coordinator")
    elif None in given or not 0 <= args.process_id < args.processes:
        raise ValueError("give --coordinator, --processes N and a --process-id from 0 to N - 1")
    jax.distributed.initialize(*given)
    # The first exchange prints a greeting from C++, which would spoil --json on standard output.
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        common_core_count()
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)


def configure_jax(args: argparse.Namespace) -> None:
    gc.freeze()  # or every collection during tracing, and the one at exit, walks all of JAX
    jax.config.update("jax_enable_x64", True)
    if args.command == "sweep":
        _join_cluster(args)
