"""Check that all processes run the same sweep, before they share it out."""

import json

import jax
import numpy as np

from .._jax.members import select
from . import cluster
from .batch import Sweep
from .comparison import difference_in_values, same_parameter, telling_members


def _refuse(difference: str) -> ValueError:
    return ValueError(
        f"processes 0 and {jax.process_index()} do not run the same sweep: {difference}. Give "
        "them the same files, arguments and versions"
    )


def check_processes_agree(plan: Sweep) -> None:
    if plan.partition.processes == 1:
        return
    params = plan.named_params
    shapes = {name: (values.shape, values.dtype.name) for name, values in params.items()}
    cluster.agree("the names or the number of their parameters", json.dumps(shapes))
    cluster.agree("their settings", json.dumps([plan.settings, plan.partition.chunk]))
    for name, values in params.items():
        if not same_parameter(cluster.from_process(0, values), values):
            raise _refuse(f"the values of {name} differ")
    members = telling_members(np.zeros(plan.size, int), params, plan.partition.part)
    solved = select(plan.solve_here(members).result, slice(len(members)))
    own, first = plan.named_arrays(solved), plan.named_arrays(cluster.from_process(0, solved))
    if difference := difference_in_values(members, first, own, plan.settings):
        raise _refuse(difference.replace(" now", ""))
    cluster.wait_for_all("agreed")  # or the first would create a store that another has refused
