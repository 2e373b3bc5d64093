"""Search without derivatives, and take those from the fine march that the search ended on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.lanes import one_lane
from ..._jax.opaque import member_by_member
from ..._jax.tangents import leaves_at, moving_leaves, with_leaves
from ..._model.status import Status
from ..request import Request
from ..solution import Marched, Solution
from ..survey import Survey
from ..verdict import first_fault, has_values, input_faults
from .fine import fine_march
from .search import Plan, horizon_of, search
from .setting import Setting


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def march_to_tolerance(request: Request) -> Marched:
    """Solve a request without a lane axis."""
    refused = first_fault(input_faults(one_lane(request)))[0]
    found = member_by_member(search, request, refused == Status.OK.value)
    status = jnp.where(refused == Status.OK.value, found.status, refused)
    sound = has_values(status)
    u = jnp.where(sound, _with_derivatives(found.u, request, found.plan, sound), jnp.nan)
    error = jnp.where(sound, found.error, jnp.nan)
    assert request.ts is not None
    assert request.xs is not None
    solution = Solution(request.ts, request.xs, u, status, found.cell_peclet, error)
    return Marched(solution, lax.stop_gradient(horizon_of(request)), found.remedy)


@jax.custom_jvp
def _with_derivatives(u: Array, request: Request, plan: Plan, sound: Array) -> Array:
    return u


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _replay_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, request, plan, sound = primals
    # Cutting a failed member off from its inputs spares a parameter that it shares.
    moving = {
        i: jnp.where(sound, tangent, 0.0) for i, tangent in moving_leaves(tangents[1]).items()
    }

    def replay(values: dict[int, Array]) -> Array:
        changed = with_leaves(request, values)
        survey = Survey(changed, horizon_of(changed))
        times, edges = survey.moving_times(plan.times), survey.edges(plan.places, plan.layout)
        u = fine_march(Setting(changed, times, edges, plan.precision, fine=True), plan.steps)
        # The moment at which u crosses a jump in f moves with every number, and no step follows it.
        return u * jnp.where(survey.jumps_in_u(*plan.span_of_u), jnp.nan, 1.0)

    tangent = jax.jvp(replay, (leaves_at(request, moving),), (moving,))[1]
    return _with_derivatives(*primals), tangent


_with_derivatives.defjvp(_replay_jvp, symbolic_zeros=True)
