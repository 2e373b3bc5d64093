"""Sample the posterior of λ and q with BlackJAX's NUTS. It needs the `bayes` extra."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import fcdr_jax as fc

from ..common import GUIDE, panels, save, start

TRUTH, NOISE, TS = np.array([0.6, 0.3]), 0.02, np.geomspace(0.01, 1, 15)
LOW, HIGH = np.array([0.1, 0.01]), np.array([1.0, 3.0])


def model(params):
    problem = fc.Problem(
        order=params[0], diffusion=params[1], initial=lambda x: jnp.sin(jnp.pi * x)
    )
    return fc.solve(problem, 16, 24, fc.Radau(), TS, [0.5]).u[:, 0]


def main(arguments=None):
    options = start(__doc__, arguments)
    data = fc.mittag_leffler(-(np.pi**2) * TRUTH[1] * TS ** TRUTH[0], TRUTH[0])
    data += NOISE * np.random.default_rng(0).normal(size=len(TS))

    def log_posterior(params):  # a flat prior on the box
        misfit = (((model(params) - data) / NOISE) ** 2).sum()
        return jnp.where(((params > LOW) & (params < HIGH)).all(), -misfit / 2, -jnp.inf)

    # The least-squares fit supplies the start and the mass matrix, so no warm-up is needed.
    best = fc.fit(model, np.array([0.5, 1.0]), data, (LOW, HIGH), NOISE)
    covariance = best.correlation * np.outer(best.stderr, best.stderr)
    sampler = blackjax.nuts(log_posterior, 0.6, covariance)
    step, state, draws, diverged = jax.jit(sampler.step), jax.jit(sampler.init)(best.params), [], 0
    for key in jax.random.split(jax.random.key(0), 50 if options.quick else 4000):
        state, info = step(key, state)
        draws.append(state.position)
        diverged += int(info.is_divergent)
    draws = np.array(draws)
    print(
        f"Posterior λ = {draws[:, 0].mean():.3f} ± {draws[:, 0].std():.3f}, {diverged} divergences;"
    )
    print(f"fit gives {best.params[0]:.3f} ± {best.stderr[0]:.3f}; the truth is {TRUTH[0]}.")

    figure, (marginal, joint) = panels(2)
    marginal.hist(draws[:, 0], 40, density=True, alpha=0.6, label="NUTS")
    grid = np.linspace(draws[:, 0].min(), draws[:, 0].max(), 200)
    marginal.plot(grid, stats.norm.pdf(grid, best.params[0], best.stderr[0]), label="from fit")
    marginal.axvline(TRUTH[0], **GUIDE, label="true")
    marginal.set(xlabel="order λ", ylabel="posterior density")
    marginal.legend(frameon=False, fontsize="small")
    joint.plot(*draws.T, ".", ms=2, alpha=0.3)
    joint.plot(*TRUTH, "k+", ms=12)
    joint.set(xlabel="order λ", ylabel="diffusion $q$")
    save(figure, options, "inverse_posterior")


if __name__ == "__main__":
    main()
