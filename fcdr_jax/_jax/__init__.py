"""The machinery for JAX, which knows nothing of the equation."""
