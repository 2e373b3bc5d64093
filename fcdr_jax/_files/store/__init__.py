"""Sweeps in a Zarr store, which outlive a process or a machine."""
