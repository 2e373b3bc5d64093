"""A pytree of parameters as one flat vector, and bounds as a change of variables."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.shapes import Numbers, PyTree
from .._jax.tracing import array_module, as_real, is_traced
from .._model import checks

_Range: TypeAlias = tuple[Numbers | None, Numbers | None]
Bounds: TypeAlias = _Range | Mapping[str, _Range] | None

# Shares of a parameter's size.
_NUDGE = 1e-3  # by which a start on a bound moves inside, because θ(z) is flat there
_NEAR_A_BOUND = 0.01


def _is_number(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _covers(key: str, name: str) -> bool:
    return key in (name, "") or name.startswith(key + ".")


class Flattening:
    """Where each free number of a pytree sits in the vector.

    A leaf is named by its path, as "order" or "net.layers.0.weight", and a name also stands for
    every leaf below it. Leaves that are not numbers are carried along.
    """

    def __init__(self, tree: PyTree, fixed: Collection[str]) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(tree)
        self._leaves = [leaf for _, leaf in pairs]
        self._names = {
            index: jax.tree_util.keystr(path, simple=True, separator=".")
            for index, (path, leaf) in enumerate(pairs)
            if _is_number(leaf)
        }
        fixed = [fixed] if isinstance(fixed, str) else fixed
        self._check_names("fixed", fixed)
        self._free = [
            i for i, name in self._names.items() if not any(_covers(k, name) for k in fixed)
        ]
        for index in self._free:
            checks.real_array(f"start {self._names[index]}".strip(), self._leaves[index])
        self._shapes = [np.shape(self._leaves[index]) for index in self._free]
        self.names = tuple(
            self._names[index] + (str(list(entry)) if entry else "")
            for index, shape in zip(self._free, self._shapes, strict=True)
            for entry in np.ndindex(shape)
        )
        if not self.names:
            raise ValueError("start holds no free parameter; give at least one number to fit")

    def _key(self) -> tuple[Hashable, ...]:
        return self._structure, self.names, *(np.shape(self._leaves[i]) for i in self._names)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        """Two that differ only in their values share a compiled search."""
        return isinstance(other, Flattening) and self._key() == other._key()

    def _check_names(self, option: str, keys: Collection[str]) -> None:
        for key in keys:
            if not any(_covers(str(key), name) for name in self._names.values()):
                hint = checks.suggestion(str(key), list(self._names.values()))
                raise ValueError(f"{option} names {key!r}, which is not in start; {hint}")

    def split(self, tree: PyTree) -> tuple[Array, Array]:
        """Return the free numbers of a tree like this one, and its fixed numbers."""
        leaves = cast(Any, self._structure).flatten_up_to(tree)
        held = [index for index in self._names if index not in self._free]
        xp, empty = array_module(leaves), as_real(np.zeros(0))
        free, fixed = (
            xp.concatenate([empty, *(as_real(leaves[i]).ravel() for i in indices)])
            for indices in (self._free, held)
        )
        return free, fixed

    def join(self, free: Array, fixed: Array, *, like_start: bool = True) -> PyTree:
        """Invert `split`. Without `like_start`, keep the dtypes and leave out other leaves."""
        leaves: list[PyTree] = list(self._leaves) if like_start else [None] * len(self._leaves)
        used = {True: 0, False: 0}
        for index in self._names:
            is_free, start = index in self._free, self._leaves[index]
            first, used[is_free] = used[is_free], used[is_free] + np.size(start)
            values = (free if is_free else fixed)[..., first : used[is_free]]
            leaves[index] = values.reshape((*values.shape[:-1], *np.shape(start)))
            if like_start and not is_free and jnp.issubdtype(jnp.result_type(start), jnp.integer):
                leaves[index] = leaves[index].astype(int)  # it may be an index
        return jax.tree.unflatten(self._structure, leaves)

    def report(self, free: Array, fill: float) -> PyTree:
        """Shape one figure for each free number like the parameters, with `fill` for the fixed."""
        count = sum(np.size(self._leaves[i]) for i in self._names if i not in self._free)
        fixed = jnp.full((*free.shape[:-1], count), fill, free.dtype)
        return self.join(free, fixed, like_start=False)

    def limits(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(bounds, Mapping):
            bounds = {} if bounds is None else {"": bounds}
        self._check_names("bounds", bounds)
        if is_traced(dict(bounds)):
            raise ValueError("bounds cannot be traced; give them as plain numbers")
        lows, highs = [], []
        for index, shape in zip(self._free, self._shapes, strict=True):
            name = self._names[index]
            keys = [key for key in bounds if _covers(str(key), name)]
            pair = bounds[max(keys, key=lambda key: len(str(key)))] if keys else (None, None)
            try:
                low, high = (
                    np.broadcast_to(np.asarray(default if end is None else end, float), shape)
                    for end, default in zip(pair, (-np.inf, np.inf), strict=True)
                )
            except (TypeError, ValueError):
                raise ValueError(f"bounds for {name} must be (low, high), got {pair!r}") from None
            if not (low < high).all():
                raise ValueError(f"bounds for {name} need low < high; to hold it, name it in fixed")
            lows.append(low.ravel())
            highs.append(high.ravel())
        return np.concatenate(lows), np.concatenate(highs)


class Box(NamedTuple):
    """θ(z), which keeps θ within its bounds for every z, and is z itself where there are none.

    Between two bounds θ is the squared sine of an angle. Beside one it is a squared sinh, and so
    logarithmic away from it. Both reach a bound at a finite angle, so an optimum there is found
    and not just approached. z is the angle from the start, in units that change θ by its size.
    """

    low: Array
    high: Array
    start: Array
    least_size: ArrayLike = 0.0  # for a start that has all but reached zero

    @property
    def size(self) -> Array:
        """The magnitude that the start suggests for each parameter."""
        size = jnp.maximum(abs(self.start), self.least_size)
        return jnp.minimum(jnp.where(size == 0, 1.0, size), self.high - self.low)

    @property
    def bounded(self) -> Array:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def gap(self, theta: Array) -> Array:
        return jnp.minimum(theta - self.low, self.high - theta)

    def is_near_bound(self, theta: Array) -> Array:
        return self.gap(theta) < _NEAR_A_BOUND * self.size

    def initial(self) -> Array:
        return jnp.where(self.bounded, 0.0, self.start)

    def parameters(self, z: Array) -> Array:
        both = jnp.isfinite(self.high - self.low)
        # Measure from the nearer bound, inwards.
        inwards = jnp.where(self.start - self.low <= self.high - self.start, 1.0, -1.0)
        bound = jnp.where(self.bounded, jnp.where(inwards > 0, self.low, self.high), 0.0)
        gap = jnp.where(self.bounded, self.gap(self.start), 1.0)
        length = jnp.where(both, self.high - self.low, jnp.where(gap > 0, gap, self.size) / 16)
        start = jnp.where(gap > 0, self.start, bound + inwards * _NUDGE * self.size)
        root = jnp.sqrt(jnp.where(gap > 0, gap, _NUDGE * self.size) / length)
        origin = jnp.where(both, jnp.arcsin(jnp.minimum(root, 1.0)), jnp.arcsinh(root))

        def wave(angle: Array) -> Array:
            return jnp.where(both, jnp.sin(angle), jnp.sinh(jnp.where(both, 0.0, angle)))

        unit = jnp.minimum(self.size / (length * wave(2 * origin)), jnp.sqrt(self.size / length))
        turn = jnp.minimum(unit, 0.5) * jnp.where(self.bounded, z, 0.0)
        from_bound = length * wave(origin + turn) ** 2
        from_start = length * wave(turn) * wave(2 * origin + turn)
        # The two forms are equal, and each keeps its digits near its own anchor.
        nearer_bound = from_bound < abs(from_start)
        theta = jnp.where(nearer_bound, bound + inwards * from_bound, start + inwards * from_start)
        # Rounding must not carry it past the far bound; clipping would halve the slope on it.
        theta = jnp.where(
            theta > self.high, self.high, jnp.where(theta < self.low, self.low, theta)
        )
        return jnp.where(self.bounded, theta, z)
