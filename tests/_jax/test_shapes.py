"""The shapes in the annotations have as many axes as the arrays that pass through them."""

import functools
import inspect
import sys
import typing

import jax
import jax.numpy as jnp
import pytest

import fcdr_jax as fc
from fcdr_jax._solve.tolerance import laplace

LINE = fc.Problem(order=0.6, diffusion=lambda x, t: 1 + x * t, left=fc.Flux(1.0))
PART = fc.Problem(order=fc.MultiTerm([0.4, 1.5], [1.0, 1.0]), initial_rate=0.0, initial=1.0)
SQUARE = {"domain": ((0, 1), (0, 1)), "diffusion": lambda x, y, t: 1 + (x < 0.5) * (y < 0.5)}
SOLVES = [
    (LINE, {"nx": 8, "nt": 4}),
    (LINE.replace(nonlinear=lambda u, x, t: -jnp.sqrt(u)), {"nx": 8, "method": fc.Radau()}),
    (fc.System({"a": PART, "b": PART}, lambda u, x, t: {"a": u["b"]}), {"rtol": 1e-3}),
    (
        fc.Problem(order=lambda x, y, t: 0.5 + x / 4, velocity=(1.0, 0.0), **SQUARE),
        {"method": fc.Laplace(), "grid": fc.Elements(2, degree=4)},
    ),
]


def has_its_axes(value, annotation):
    if not hasattr(annotation, "__metadata__") or not hasattr(value, "ndim"):
        return None
    axes = annotation.__metadata__[0].split()
    named = [axis for axis in axes if axis[0] not in "*."]
    return value.ndim >= len(named) if named != axes else value.ndim == len(named)


def our_functions():
    modules = [module for name, module in sys.modules.items() if name.startswith("fcdr_jax.")]
    owners = [*modules, *(c for m in modules for c in vars(m).values() if inspect.isclass(c))]
    members = [inspect.unwrap(m) for owner in owners for m in vars(owner).values() if callable(m)]
    return [m for m in members if inspect.isfunction(m) and m.__module__.startswith("fcdr_jax")]


@functools.cache
def hints_of(kind):
    return typing.get_type_hints(kind, include_extras=True)


@pytest.mark.long
def test_annotated_shapes_have_the_right_number_of_axes():
    ours = {function.__code__: function for function in our_functions()}
    del ours[laplace._trial.__code__]  # `vmap` takes the lanes off what it gets and returns
    checked, wrong = set(), set()

    def check(place, value, annotation):
        if (verdict := has_its_axes(value, annotation)) is not None:
            checked.add(place)
            if not verdict:
                wrong.add(f"{place}: {value.ndim} axes")

    def watch(frame, event, result):
        if (function := ours.get(frame.f_code)) is None or event == "exception":
            return None
        frame.f_trace_lines = False
        values = frame.f_locals if event == "call" else {"return": result}
        for name, value in values.items():
            place = f"{function.__module__}.{function.__qualname__}.{name}"
            check(place, value, function.__annotations__.get(name))
            if isinstance(value, tuple) and hasattr(value, "_fields"):
                for field, hint in hints_of(type(value)).items():
                    check(f"{type(value).__name__}.{field}", getattr(value, field), hint)
        return watch

    jax.clear_caches()
    sys.settrace(watch)
    try:
        for problem, choices in SOLVES:
            # A search for a tolerance is traced only when it is lowered.
            jax.jit(lambda p=problem, c=choices: fc.solve(p, ts=[1.0], **c)).lower()
    finally:
        sys.settrace(None)
    assert len(checked) > 300
    assert not wrong, "\n".join(sorted(wrong))
