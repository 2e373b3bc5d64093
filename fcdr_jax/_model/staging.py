"""A user's function as data: its operations are static and its numbers are leaves.

Passing the function itself to `jax.jit` would key the compiled march on its identity. A new
lambda would then recompile, and an old one that reads a changed variable would return a stale
answer. Tracing it at every call and keying on what it computes avoids both.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .hints import one_kernel
from .pytree import pytree, static

_UNFUSED = {"sin": one_kernel(lax.sin), "cos": one_kernel(lax.cos)}


def _unfused(step: Any) -> Any:
    """Keep a sine apart: XLA takes it for cheap, and would recompute sin t at every node."""
    if step.primitive.name not in _UNFUSED:
        return step
    wrapped = jax.make_jaxpr(lambda angle: _UNFUSED[step.primitive.name](angle))
    (call,) = wrapped(step.invars[0].aval).jaxpr.eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    reads: tuple[bool, ...]
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@pytree
@dataclasses.dataclass(frozen=True)
class Staged:
    numbers: tuple[Any, ...]
    program: _Program = static()

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        jaxpr = self.program.jaxpr
        jaxpr = jaxpr.replace(eqns=list(map(_unfused, jaxpr.eqns)))
        run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))
        return run(*self.numbers, *arguments)[0]

    def calls(self, primitive: str) -> bool:
        def search(jaxpr: Any) -> bool:
            inner = (sub for step in jaxpr.eqns for sub in core.jaxprs_in_params(step.params))
            return any(s.primitive.name == primitive for s in jaxpr.eqns) or any(map(search, inner))

        return search(self.program.jaxpr)

    def reads(self, argument: int) -> bool:
        """Whether the result can depend on this argument."""
        return self.program.reads[argument]


def fingerprint(item: Any) -> Hashable:
    """Return a value that is equal for two traces exactly when they compute the same thing."""
    if hasattr(item, "eqns"):
        names: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return fingerprint(np.asarray(atom.val))
            return names.setdefault(atom, len(names)), atom.aval.shape, atom.aval.dtype

        jaxpr = getattr(item, "jaxpr", item)
        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        steps = tuple(
            (step.primitive, *map(name, (*step.invars, *step.outvars)), fingerprint(step.params))
            for step in jaxpr.eqns
        )
        consts = fingerprint(getattr(item, "consts", ()))
        return inputs, steps, tuple(map(name, jaxpr.outvars)), consts
    if isinstance(item, dict):
        return fingerprint(sorted(item.items()))
    if isinstance(item, list | tuple):
        return tuple(map(fingerprint, item))
    if hasattr(item, "__array__"):
        array = np.asarray(item)
        return array.shape, array.dtype, array.tobytes()
    if hasattr(item, "call_wrapped"):  # a derivative rule, wrapped anew by every trace
        return item.debug_info.func_src_info
    if getattr(item, "__module__", "") == "jax._src.custom_derivatives":
        return item.__qualname__
    return item if isinstance(item, Hashable) else repr(item)


def stage(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Staged:
    """Trace `function` on real arguments of these shapes."""
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    # The fresh lambda defeats JAX's own cache of traces.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*arguments)
    jaxpr = closed.jaxpr
    numbers, slots = list(closed.consts), list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        dtype: Any = getattr(atom.aval, "dtype", int)
        if isinstance(atom, core.Literal) and jnp.issubdtype(dtype, jnp.floating):
            numbers.append(np.asarray(atom.val, dtype))
            slots.append(core.Var(atom.aval))
            return slots[-1]
        return atom

    steps = [step.replace(invars=list(map(hoist, step.invars))) for step in jaxpr.eqns]
    outputs = list(map(hoist, jaxpr.outvars))
    used = {id(atom) for atoms in (outputs, *(step.invars for step in steps)) for atom in atoms}
    lifted = core.Jaxpr(
        (),
        [*slots, *jaxpr.invars],
        outputs,
        steps,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    reads = tuple(id(argument) in used for argument in jaxpr.invars)
    return Staged(tuple(numbers), _Program(fingerprint(lifted), reads, lifted))
