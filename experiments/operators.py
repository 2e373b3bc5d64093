"""Five operators that users bring, as states that are arrays, with answers from outside."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial
import scipy.special
from pymittagleffler import mittag_leffler

import fcdr_jax as fc


def l_shape(refinements, graded=1.0):
    """Return a mesh, its inner nodes, and the mass and stiffness of linear elements on those.

    With `graded` above 1 the nodes crowd towards the re-entrant corner.
    """
    import skfem
    from skfem.models import laplace, mass

    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    mesh = skfem.MeshTri(mesh.p * abs(mesh.p).max(0) ** (graded - 1), mesh.t)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    return mesh, inner, *(form.assemble(basis)[inner][:, inner] for form in (mass, laplace))


def network(nodes, seed=0):
    """Return random places, the pairs that lie close, and the Laplacian of that graph."""
    places = np.random.default_rng(seed).random((nodes, 2))
    pairs = scipy.spatial.KDTree(places).query_pairs(1.6 / nodes**0.5, output_type="ndarray")
    links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(nodes, nodes))
    return places, pairs, scipy.sparse.csgraph.laplacian(links + links.T)


def riesz(power, size):
    """Return nodes in (−1, 1), and Ortigueira's centred differences for (−Δ)^(power/2) there."""
    x, k = np.linspace(-1, 1, size + 2)[1:-1], np.arange(size - 1)
    ratios = (k - power / 2) / (k + 1 + power / 2)
    weights = math.gamma(power + 1) / math.gamma(power / 2 + 1) ** 2 * np.cumprod([1, *ratios])
    return x, scipy.linalg.toeplitz(weights) / (x[1] - x[0]) ** power


def by_modes(order, ts, stiffness, initial, mass=None, source=0.0):
    """Solve M D^order u + K u = source, for symmetric matrices, mode by mode."""
    dense = [scipy.sparse.coo_array(a).toarray() for a in (stiffness, mass) if a is not None]
    rates, modes = scipy.linalg.eigh(*dense)
    start = modes.T @ (initial if mass is None else mass @ initial)
    push = modes.T @ (source + 0 * initial) - rates * start
    moved = [t**order * mittag_leffler(-rates * t**order, order, 1 + order).real for t in ts]
    return (start + push * np.array(moved)) @ modes.T


def oscillator(order, shift, t_final, size=64):
    """Return nodes, and i D^order ψ = −ψ″/2 + x² ψ/2 for a Gaussian that starts at `shift`."""
    x = np.linspace(-9, 9, size, endpoint=False)
    kinetic = (2 * np.pi * np.fft.fftfreq(size, x[1] - x[0])) ** 2 / 2
    energy = scipy.linalg.circulant(np.fft.ifft(kinetic).real) + np.diag(x**2 / 2)
    packet = np.exp(-((x - shift) ** 2) / 2) / np.pi**0.25
    return x, fc.Problem(
        order=order, domain=(), initial=packet, reaction=1j * energy, t_final=t_final
    )


def by_hermite_functions(order, shift, ts, x, terms=45):
    """Solve that problem on the whole line."""
    n = np.arange(terms)
    norms = np.exp(-(shift**2) / 4) / np.pi**0.25 / scipy.special.factorial(n)
    shapes = (norms * (shift / 2) ** n)[:, None] * scipy.special.eval_hermite(n[:, None], x)
    turns = [mittag_leffler(-1j * (n + 0.5) * t**order, order, 1.0) for t in ts]
    return np.array(turns) @ shapes * np.exp(-(x**2) / 2)


def cahn_hilliard(order, initial, width, t_final, source=0.0):
    """D^order u = Δ(u³ − u − width² Δu), periodic over 2π on each axis, by Fourier's transform."""
    waves = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in initial.shape), indexing="ij")
    squares = sum(k**2 for k in waves)[..., : initial.shape[-1] // 2 + 1]

    def rate(u, t):
        potential = jnp.fft.rfftn(u**3 - u) + width**2 * squares * jnp.fft.rfftn(u)
        return jnp.fft.irfftn(-squares * potential, u.shape)

    fields = {"nonlinear": rate, "source": source, "t_final": t_final}
    return fc.Problem(order=order, domain=(), initial=initial, **fields)
