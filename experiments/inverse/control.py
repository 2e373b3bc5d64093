"""Steer an inlet by model-predictive control, so that a sensor downstream follows set points.

The controller plans a few moves from its model's state, and makes the first. The plant has a
decay that the model lacks, and the gap between their sensors corrects the next plan.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import GUIDE, panels, save, start

STEP, MOVES, SENSOR, SMOOTHING = 0.25, 4, 0.4, 0.03
AHEAD = STEP * np.arange(1, MOVES + 1)


def column(inlet, reaction=0.0):
    walls = {"left": fc.Dirichlet(inlet), "right": fc.Neumann()}
    return fc.Problem(
        order=0.7, diffusion=0.1, velocity=1.0, reaction=reaction, t_final=20, **walls
    )


def sensed(problem, ts, **state):
    return fc.solve(problem, ts=ts, xs=[SENSOR], rtol=1e-4, atol=1e-6, **state)


def set_point(t):
    return jnp.where(t < 3, 0.5, jnp.where(t < 6, 0.8, 0.3))


def planned(state, last, gap):
    """The model is linear, so one step of Gauss and Newton finds the best moves."""

    def misfits(moves):
        inlet = fc.Series(state.t + AHEAD - STEP, moves, hold=True)
        ahead = sensed(column(inlet), state.t + AHEAD, resume=state).u[:, 0] + gap
        changes = jnp.diff(moves, prepend=last)
        both = jnp.concatenate([ahead - set_point(state.t + AHEAD), SMOOTHING**0.5 * changes])
        return both, both

    held = jnp.full(MOVES, last)
    slopes, values = jax.jacfwd(misfits, has_aux=True)(held)
    return jnp.clip(last - jnp.linalg.lstsq(slopes, values)[0][0], 0.0, 2.0)


@jax.jit
def run(count):
    def both(inlet, ts, states=None):
        def of(reaction, state):
            return sensed(column(inlet, reaction), ts, keep_state=True, resume=state)

        return jax.vmap(of)(jnp.array([0.0, 0.4]), states)  # the model and the plant

    def move(carry, _):
        states, last, gap = carry
        model = jax.tree.map(lambda leaf: leaf[0], states)
        inlet = planned(model, last, gap)
        runs = both(inlet, [model.t + STEP], states)
        expected, measured = runs.u[:, 0, 0]
        return (runs.state, inlet, measured - expected), (inlet, measured, runs.ok.all())

    zero = jnp.zeros(())
    return jax.lax.scan(move, (both(zero, [0.0]).state, zero, zero), count)[1]


def main(arguments=None):
    options = start(__doc__, arguments)
    ts = STEP * np.arange(1, 5 if options.quick else 37)
    inlets, measured, ok = run(ts)
    print(f"{ok.sum()} of {len(ts)} spans are OK. The sensor ends at {measured[-1]:.3f}.")

    figure, (sensor, inlet) = panels(2)
    sensor.step(ts, set_point(ts), where="post", label="set point", **GUIDE)
    sensor.plot(ts, measured, "o-", ms=3, label="plant")
    sensor.set(xlabel="$t$", ylabel=f"$u$ at $x$ = {SENSOR}")
    sensor.legend(frameon=False)
    inlet.stairs(inlets, np.r_[0, ts], baseline=None)
    inlet.set(xlabel="$t$", ylabel="inlet")
    save(figure, options, "inverse_control")


if __name__ == "__main__":
    main()
