"""Run the fine march that a search ended on again, with steps and edges that move."""

import jax.numpy as jnp
from jax import Array

from ..request import Request
from ..survey import Survey, horizon_of
from .fine import fine_march
from .search import Plan
from .setting import Setting


def replay(request: Request, plan: Plan) -> Array:
    survey = Survey(request, horizon_of(request))
    times, edges = survey.moving_times(plan.times), survey.edges(plan.placement)
    u = fine_march(Setting(request, times, edges, plan.precision, fine=True), plan.steps)
    least, most = plan.span_of_u
    # The moment at which u crosses a jump in f moves with every number, and no step follows it.
    return u * jnp.where(survey.jumps_in_u(least.min(), most.max()), jnp.nan, 1.0)
