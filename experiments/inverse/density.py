"""Recover the density of a distributed order from three sensors, and show how well they fix it."""

import jax
import jax.numpy as jnp
import numpy as np

import fcdr_jax as fc

from ..common import COLOURS, panels, save, start

NOISE, XS, TS = 1e-3, np.array([0.1, 0.3, 0.6]), np.geomspace(1e-4, 1e3, 36)
KNOTS = np.linspace(0, 1, 21)
# The prior of the density's logarithm: its spread, and the distance over which it changes.
SPREAD, REACH = 1.5, 0.12
_ROOT = np.linalg.cholesky(
    SPREAD**2 * np.exp(-(np.subtract.outer(KNOTS, KNOTS) ** 2) / (2 * REACH**2))
    + 1e-4 * np.eye(len(KNOTS))
)


def true_density(a):
    return 2 * jnp.exp(-(((a - 0.3) / 0.1) ** 2)) + 3 * jnp.exp(-(((a - 0.75) / 0.08) ** 2)) + 0.1


def density_of(weights):
    """Under the prior, the weights are independent and of unit size."""
    return lambda a: jnp.exp(jnp.interp(a, KNOTS, _ROOT @ weights))


def readings(density, rtol=1e-5):
    ends = {"left": fc.Dirichlet(1.0), "right": fc.Neumann()}
    problem = fc.Problem(order=fc.Distributed(density), diffusion=0.1, t_final=TS[-1], **ends)
    return fc.solve(problem, ts=TS, xs=XS, rtol=rtol, method=fc.Laplace(), grid=fc.Elements(8)).u


def model(weights):
    return readings(density_of(weights))


def summaries(density):
    a = np.linspace(0, 1, 401)
    values = density(a)
    mass = jnp.trapezoid(values, a)
    mean = jnp.trapezoid(a * values, a) / mass
    spread = jnp.sqrt(jnp.trapezoid((a - mean) ** 2 * values, a) / mass)
    return {"mass": mass, "mean order": mean, "spread": spread, "density at 0.75": density(0.75)}


def main(arguments=None):
    options = start(__doc__, arguments)
    rng = np.random.default_rng(0)
    data = readings(true_density)
    data += NOISE * rng.normal(size=data.shape)

    # As residuals, the prior suits Levenberg–Marquardt and counts in the errors.
    def with_prior(weights):
        return jnp.concatenate([model(weights).ravel() / NOISE, weights])

    prior = np.zeros(len(KNOTS))
    observed = np.r_[data.ravel() / NOISE, prior]
    found = fc.fit(with_prior, prior, observed, sigma=1.0, max_steps=3 if options.quick else None)
    slopes = np.asarray(jax.jit(jax.jacfwd(with_prior))(found.params))
    covariance = np.linalg.inv(slopes.T @ slopes)
    draws = [density_of(w) for w in rng.multivariate_normal(found.params, covariance, 400)]
    fitted = model(found.params)
    print(f"After {found.steps} steps, {found.reason}.")
    print(f"RMSE {np.sqrt(np.mean((fitted - data) ** 2)):.2g} for noise {NOISE}.")
    print(f"The data fix {len(KNOTS) - np.trace(covariance):.1f} of {len(KNOTS)} numbers.")
    # Draws leave the curved valley that the data allow, so they would overstate these errors.
    best = summaries(density_of(found.params))
    gradients = jax.jacobian(lambda weights: summaries(density_of(weights)))(found.params)
    for name, true in summaries(true_density).items():
        error = np.sqrt(gradients[name] @ covariance @ gradients[name])
        print(f"{name}: {best[name]:.4f} ± {error:.4f}; true {true:.4f}")

    figure, (sensors, shape) = panels(2)
    for x, values, curve, colour in zip(XS, data.T, fitted.T, COLOURS, strict=False):
        sensors.semilogx(TS, curve, color=colour)
        sensors.semilogx(TS, values, ".", color=colour, label=f"$x$ = {x}")
    sensors.set(xlabel="$t$", ylabel="$u$", title="Data and fit")
    a = np.linspace(0, 1, 201)
    low, high = np.percentile([draw(a) for draw in draws], [2.5, 97.5], axis=0)
    shape.fill_between(a, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="95% band")
    shape.plot(a, density_of(found.params)(a), label="fitted")
    shape.plot(a, true_density(a), "k--", linewidth=1, label="true")
    shape.set(xlabel="order", ylabel="density", title="The density", ylim=(0, None))
    for axis in (sensors, shape):
        axis.legend(frameon=False, fontsize="small", loc="upper left")
    save(figure, options, "inverse_density")


if __name__ == "__main__":
    main()
