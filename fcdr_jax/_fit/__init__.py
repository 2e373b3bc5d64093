"""Least-squares fits of any JAX model, with their uncertainty."""
