"""Measure speed, memory and compile time in float64. Run it with nothing else running."""

import platform

import jax

from ..common import start
from . import (
    batches,
    costs,
    first_answer,
    inversion,
    lowering,
    measured,
    memories,
    operators,
    parts,
    planes,
    processes,
    rivals,
    sweeps,
    tolerance,
)

PARTS = {
    "sweep": rivals.against_numpy,
    "batches": batches.against_sweep,
    "scripts": sweeps.against_scripts,
    "training": sweeps.training,
    "batch-precision": sweeps.work_precision,
    "quantities": measured.quantities,
    "samples": measured.samples,
    "training-set": measured.training_set,
    "precision": rivals.against_pycaputo,
    "tolerance": tolerance.against_hand_picked,
    "tolerance-gradient": tolerance.gradients,
    "talbot": inversion.against_talbot,
    "splu": planes.against_splu,
    "diffrax": planes.against_diffrax,
    "million": planes.sizes,
    "box-gradient": planes.gradients,
    "network": operators.network,
    "finite-elements": operators.finite_elements,
    "parts": parts.chains,
    "ordinary": memories.against_pycaputo,
    "kernels": memories.kernels,
    "long": costs.long_runs,
    "gradient": costs.gradients,
    "scaling": costs.scaling,
    "first": first_answer.against_diffrax,
    "lowering": lowering.sequential_work,
    "cache": processes.cache,
    "repeat": processes.repeats,
    "models": processes.all_models,
    "logger": processes.long_record,
    "large": processes.large_sweep,
}


def main(arguments=None):
    options = start(
        __doc__, arguments, lambda parser: parser.add_argument("--only", nargs="+", choices=PARTS)
    )
    print(f"jax {jax.__version__}, Python {platform.python_version()}, {jax.devices()}")
    for name in options.only or PARTS:
        print(f"\n== {PARTS[name].__doc__}", flush=True)
        PARTS[name](options)
        jax.clear_caches()


if __name__ == "__main__":
    main()
