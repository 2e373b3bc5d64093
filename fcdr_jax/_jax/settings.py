"""Change JAX's settings for a while."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def jax_settings(**settings: object) -> Iterator[None]:
    """Change those that this version of JAX has, for every thread."""
    before = {name: value for name, value in jax.config.values.items() if name in settings}
    try:
        for name in before:
            jax.config.update(name, settings[name])
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
