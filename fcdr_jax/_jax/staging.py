"""A user's function as data: its operations are static and its numbers are leaves.

Passing the function itself to `jax.jit` would key the compiled march on its identity. A new
lambda would then recompile, and an old one that reads a changed variable would return a stale
answer. Tracing it at every call and keying on what it computes avoids both.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.api_util import debug_info
from jax.extend import core

from .hints import one_kernel
from .numbers import is_retyping, lift_numbers
from .program import Atom, Eqn, Jaxpr, evaluate, jaxpr_of
from .pytree import pytree, static
from .shapes import PyTree
from .tracing import is_traced

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_NO_MESH = jax.sharding.AbstractMesh((), ())
_UNFUSED = {"sin": one_kernel(lax.sin), "cos": one_kernel(lax.cos)}


def _unfused(step: Eqn) -> Eqn:
    """Keep a sine apart: XLA takes it for cheap, and would recompute sin t at every node."""
    if step.primitive.name not in _UNFUSED:
        return step
    wrapped = jax.make_jaxpr(lambda angle: _UNFUSED[step.primitive.name](angle))
    (call,) = wrapped(step.invars[0].aval).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


@dataclasses.dataclass(frozen=True)
class Computation:
    """The operations of a staged function, which compare equal by `key`, and what they read."""

    key: Hashable
    reads: tuple[bool, ...]
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


@pytree
@dataclasses.dataclass(frozen=True)
class Staged:
    """Numbers with the same positive entry in `labels` are one traced value. See `labelled`."""

    numbers: tuple[jax.Array, ...]
    program: Computation = static()
    labels: tuple[int, ...] = static(())

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        jaxpr = self.program.jaxpr
        unfused = jaxpr.replace(eqns=list(map(_unfused, jaxpr.eqns)))
        return evaluate(unfused, *self.numbers, *arguments)[0]

    def plainly(self, *arguments: jax.Array) -> list[jax.Array]:
        """Return all its results, without hints, within a function that is itself being staged."""
        return evaluate(self.program.jaxpr, *self.numbers, *arguments)

    def steps(self, but_within: str = "") -> Iterator[Eqn]:
        """Yield every operation, also those of the functions that it calls, but for one."""

        def walk(jaxpr: Jaxpr) -> Iterator[Eqn]:
            for step in jaxpr.eqns:
                if but_within and step.params.get("name") == but_within:
                    continue
                yield step
                for inner in core.jaxprs_in_params(step.params):
                    yield from walk(inner)

        return walk(self.program.jaxpr)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of its arguments."""
        return [one.aval.shape for one in self.program.jaxpr.invars[len(self.numbers) :]]

    @property
    def size(self) -> int:
        """That of its result."""
        return self.program.jaxpr.outvars[0].aval.size

    @property
    def has_checks(self) -> bool:
        """Whether it calls `checkify.check`."""
        return any(type(effect).__name__ == "ErrorEffect" for effect in self.program.jaxpr.effects)

    def reads(self, argument: int) -> bool:
        """Whether the result can depend on this argument."""
        return self.program.reads[argument]


def labelled(tree: PyTree) -> PyTree:
    """Record which traced numbers the staged functions in a tree share, since `jit` forgets it."""
    seen: dict[int, int] = {}

    def label(node: object) -> object:
        if not isinstance(node, Staged):
            return node
        labels = [
            seen.setdefault(id(n), len(seen) + 1) if is_traced(n) else 0 for n in node.numbers
        ]
        return dataclasses.replace(node, labels=tuple(labels))

    return jax.tree.map(label, tree, is_leaf=lambda node: isinstance(node, Staged))


def fingerprint(item: object, depth: int = 0) -> Hashable:
    """Return a value that is equal for two traces only when they compute the same thing.

    The derivative rules of the outermost program are new objects in every trace, so they are
    left out here, and `stage` compares what they compute.
    """
    if hasattr(item, "eqns"):
        names: dict[Atom, int] = {}
        jaxpr = jaxpr_of(item)
        aliases = {step.outvars[0]: step.invars[0] for step in jaxpr.eqns if is_retyping(step)}

        def name(atom: Atom) -> Hashable:
            if isinstance(atom, core.Literal):
                return fingerprint(np.asarray(atom.val))
            if atom in aliases:
                return name(aliases[atom])
            return names.setdefault(atom, len(names)), atom.aval.shape, atom.aval.dtype

        def describe(step: Eqn) -> Hashable:
            params = {name: value for name, value in step.params.items() if name != "weak_type"}
            if depth == 0 and step.primitive.name in _CUSTOM_RULES:
                params = params["call_jaxpr"]
            atoms = map(name, (*step.invars, *step.outvars))
            return step.primitive, *atoms, fingerprint(params, depth + 1)

        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        steps = tuple(describe(step) for step in jaxpr.eqns if not is_retyping(step))
        consts = fingerprint(getattr(item, "consts", ()))
        return inputs, steps, tuple(map(name, jaxpr.outvars)), consts
    if isinstance(item, dict):
        item = sorted(item.items())
    if isinstance(item, list | tuple):
        return tuple(fingerprint(part, depth) for part in item)
    if isinstance(item, jax.core.Tracer):  # left in an operation's settings by some libraries
        return object()
    if hasattr(item, "__array__"):
        array = np.asarray(item)
        return array.shape, array.dtype, array.tobytes()
    return item if isinstance(item, Hashable) else repr(item)


def as_function(step: Eqn) -> Callable[..., list[jax.Array]]:
    """Return one operation of a traced program as a function of its inputs."""
    inputs, outputs = ([core.Var(a.aval) for a in atoms] for atoms in (step.invars, step.outvars))
    info = debug_info("operation", as_function, (step,), {}).with_unknown_names()
    steps = [step.replace(invars=inputs, outvars=outputs)]
    alone = core.Jaxpr((), inputs, outputs, steps, step.effects, info)
    return functools.partial(evaluate, alone)


def _rule_fingerprint(step: Eqn) -> Hashable:
    """Trace the derivative that a custom rule gives."""
    run = as_function(step)
    closed_over = step.params["num_consts"]

    def pull_back(*values: jax.Array) -> tuple[jax.Array, ...]:
        results, pull = jax.vjp(
            lambda *own: run(*values[:closed_over], *own), *values[closed_over:]
        )
        return pull(results)

    try:
        return fingerprint(jax.make_jaxpr(pull_back)(*(atom.aval for atom in step.invars)))
    except Exception:
        return object()  # equal to nothing, so the caller compiles again


def operation_key(step: Eqn) -> Hashable:
    """Return a value that is equal for two operations only if they do the same to any operands."""
    types = tuple((atom.aval.shape, atom.aval.dtype) for atom in step.invars)
    if step.primitive.name in _CUSTOM_RULES:
        return types, fingerprint(step.params["call_jaxpr"]), _rule_fingerprint(step)
    return types, step.primitive, fingerprint(step.params, depth=1)


def stage(function: Callable[..., PyTree], *shapes: tuple[int, ...]) -> Staged:
    """Trace `function` on real arguments of these shapes."""
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    # An operation remembers its mesh, and these will run on each device of an explicit one.
    mesh = jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(_NO_MESH if mesh.are_all_axes_explicit else mesh):
        # The fresh lambda defeats JAX's own cache of traces.
        closed = jax.make_jaxpr(lambda *args: function(*args))(*arguments)
    numbers, lifted = lift_numbers(closed)
    steps, inputs = lifted.eqns, lifted.invars[len(numbers) :]
    used = {id(a) for atoms in (lifted.outvars, *(step.invars for step in steps)) for a in atoms}
    reads = tuple(id(argument) in used for argument in inputs)
    rules = [_rule_fingerprint(step) for step in steps if step.primitive.name in _CUSTOM_RULES]
    return Staged(tuple(numbers), Computation((fingerprint(lifted), *rules), reads, lifted))
