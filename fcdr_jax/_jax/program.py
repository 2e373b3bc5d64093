"""A function of flat arrays, traced for one set of shapes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The jaxpr takes the arrays that the function closed over, and then its arguments."""

    jaxpr: Any
    closed_over: Sequence[Any] = ()

    def __call__(self, arguments: Sequence[Array]) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, ()))(*self.closed_over, *arguments)

    @property
    def result_types(self) -> list[Any]:
        return [result.aval for result in self.jaxpr.outvars]

    def only(self, results: Sequence[int]) -> tuple["Program", list[int]]:
        """Return the part that computes these results, and the arguments that it takes."""
        count = len(self.closed_over)
        jaxpr, used = partial_eval.dce_jaxpr(
            self.jaxpr,
            [index in results for index in range(len(self.jaxpr.outvars))],
            instantiate=[index < count for index in range(len(self.jaxpr.invars))],
        )
        return Program(jaxpr, self.closed_over), [i for i, read in enumerate(used[count:]) if read]

    @functools.cached_property
    def pruned(self) -> "Program":
        """The same function, without the operations that no result needs."""
        everything = [True] * len(self.jaxpr.outvars)
        jaxpr, _ = partial_eval.dce_jaxpr(self.jaxpr, everything, instantiate=True)
        return Program(jaxpr, self.closed_over)


def trace(function: Callable[[list[Array]], Sequence[Array]], arguments: Sequence[Any]) -> Program:
    traced = jax.make_jaxpr(lambda *flat: function(list(flat)))(*arguments)
    jaxpr = traced.jaxpr
    whole = core.Jaxpr(
        (),
        [*jaxpr.constvars, *jaxpr.invars],
        jaxpr.outvars,
        jaxpr.eqns,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    return Program(whole, traced.consts)
