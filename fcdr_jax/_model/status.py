"""How a solve can end."""

import enum

from .._jax.shapes import SameArray

METHOD_NAMES = ("radau", "laplace")  # of the codes that say which one met a tolerance


class Status(enum.IntEnum):
    """The codes in `Solution.status`. Those from 1 to 11 come with NaN values.

    Examples:
        Under `jit` bad input cannot raise an error, so it gives a status.

        >>> solve = jax.jit(lambda order: fc.solve(fc.Problem(order=order), nx=8, nt=4))
        >>> print(fc.Status(int(solve(1.5).status)).name)
        BAD_ORDER
    """

    OK = 0
    BAD_ORDER = 1
    BAD_DOMAIN = 2
    BAD_T_FINAL = 3
    BAD_DIFFUSION = 4
    BAD_MEMORY = 5
    BAD_MESH = 6
    BAD_TS = 7
    BAD_XS = 8
    NEEDS_RADAU = 9
    NOT_FINITE = 10
    NOT_CONVERGED = 11
    OSCILLATING = 12
    INACCURATE = 13
    UNRESOLVED_GROWTH = 14
    UNRESOLVED_DATA = 15

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "solved",
    Status.BAD_ORDER: (
        "order must lie in (0, 1], or with initial_rate in (0, 2], and integrated in [0, 2]"
    ),
    Status.BAD_DOMAIN: "domain must be finite, with its start below its end, and hold every Point",
    Status.BAD_T_FINAL: "t_final must be positive and finite",
    Status.BAD_DIFFUSION: "diffusion must be positive at every x and t that the method samples",
    Status.BAD_MEMORY: (
        "storage, capacity and tempering must not be negative, and storage or capacity must be "
        "positive, or a matrix that is not singular. Nor may any weights, rates or density be "
        "negative. A density must be finite and have no spike under a thousandth of its range; "
        "narrow the range, or use MultiTerm. A resumed state needs the same tempering, rates of "
        "exchange and integrated"
    ),
    Status.BAD_MESH: (
        "the grid is not valid: rtol must lie in [0, 1) and atol must not be negative, edges must "
        "increase from one end of the domain to the other, grading must be at least 1, breaks "
        "must increase strictly between 0 and t_final, and a mesh must increase from 0 to t_final "
        "in steps of at least 1e-20 t_final (1e-12 in float32)"
    ),
    Status.BAD_TS: (
        "ts must lie between 0, or the time of a resumed state, and t_final. A state serves up to "
        "100,000 times the t_final of its first problem"
    ),
    Status.BAD_XS: "xs, and the place of a Crossing, must lie inside the domain",
    Status.NEEDS_RADAU: (
        "storage, capacity, tempering, and an order or integrated above 1, need method=Radau()"
    ),
    Status.NOT_FINITE: (
        "the solution is not finite: an input holds NaN or infinity, the weight of a Mean adds up "
        "to zero, or the solution grew past the largest floating-point number"
    ),
    Status.NOT_CONVERGED: (
        "the iteration within a step did not converge; check that u does not blow up or form a "
        "shock, and on a named grid raise nt and nx, or give rtol in their place"
    ),
    Status.OSCILLATING: "convection is too strong for this grid, so u oscillates; raise nx",
    Status.INACCURATE: (
        "the tolerance was not met, and `error` is what was reached; raise rtol or atol, use "
        "float64, or give more elements with grid=Elements(count)"
    ),
    Status.UNRESOLVED_GROWTH: (
        "the reaction can make u grow faster, or on a shorter length, than this grid can follow; "
        "raise nt and nx, or give rtol in their place"
    ),
    Status.UNRESOLVED_DATA: (
        "a pulse, a layer or the initial data beside a wall is too narrow for this grid; give "
        "functions or a Point with rtol in place of the grid, or put jumps on nodes and in breaks"
    ),
}


def has_values(status: SameArray) -> SameArray:
    return (status == Status.OK.value) | (status >= Status.OSCILLATING.value)


class AccuracyWarning(UserWarning):
    """A solve gave no result, or one that its grid or precision cannot support.

    Examples:
        To make every such warning an error, call
        `warnings.simplefilter("error", fc.AccuracyWarning)`. To catch one:

        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     value = fc.caputo_derivative(lambda t: jnp.log(t - 0.5), 1.0, 0.5)
        >>> print(value, caught[0].category.__name__)
        nan AccuracyWarning
    """
