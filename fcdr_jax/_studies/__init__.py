"""Many solves with one purpose: sweeps, convergence studies and fits."""
