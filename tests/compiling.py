import jax


def quickly(function, **options):
    """`jax.jit` for tiny problems: it compiles in half the time, and runs ten times slower."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)
