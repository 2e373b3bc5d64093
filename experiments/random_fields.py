"""Write a training set: random fields of q and of initial data, with their solutions."""

import numpy as np

import fcdr_jax as fc

from .common import panels, save, start

X, TS = np.linspace(0, 1, 257), np.array([0.1, 0.3, 1.0])
CORRELATION = 0.2  # the length of the fields' Gaussian covariance


def draw(count, seed=0):
    rng = np.random.default_rng(seed)
    variances, modes = np.linalg.eigh(np.exp(-(((X[:, None] - X) / CORRELATION) ** 2) / 2))
    first, second = rng.normal(size=(2, count, len(X))) * np.sqrt(variances.clip(0)) @ modes.T
    return {
        "order": rng.uniform(0.3, 1.0, count),
        "q": 0.1 * np.exp(first / 2),
        "initial": 1 + second / 2,
    }


def column(member):
    return fc.Problem(
        order=member["order"],
        diffusion=fc.Samples(member["q"]),
        initial=fc.Samples(member["initial"]),
        left=fc.Flux(0.0),
    )


def write(store, fields):
    """The store holds the fields too. Running it again resumes it."""
    observe = {"mass": fc.Integral(), "flow": fc.Outflow("right")}
    return fc.sweep_to_zarr(store, column, fields, ts=TS, rtol=1e-3, observe=observe)


def main(arguments=None):
    options = start(__doc__, arguments)
    store = options.out / "random_fields.zarr"
    write(store, draw(16 if options.quick else 10_000))
    data = fc.read_result(store)
    print(f"{int((data.status == 0).sum())} of {data.sizes['member']} members in {store} are OK")

    figure, (fields, solutions, pairs) = panels(3, width=3.6, height=3.0)
    for index in range(5):
        member = data.isel(member=index)
        fields.semilogy(X, member.q)
        solutions.plot(member.x, member.u[-1])
    fields.set(xlabel="$x$", ylabel="$q$")
    solutions.set(xlabel="$x$", ylabel="$u$ at $t$ = 1")
    dots = pairs.scatter(data.mass[:, -1], data.flow[:, -1], c=data.order, s=2, rasterized=True)
    figure.colorbar(dots, ax=pairs, label="order λ")
    pairs.set(xlabel="mass at $t$ = 1", ylabel="outflow at $t$ = 1")
    save(figure, options, "random_fields")


if __name__ == "__main__":
    main()
