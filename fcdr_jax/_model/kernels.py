"""Memories beyond one order, as users state them."""

import dataclasses

from jax.typing import ArrayLike

from .._jax.pytree import pytree
from .._jax.shapes import Numbers, UserFunction
from . import checks


def _paired_lists(owner: object, first: str, second: str) -> None:
    kind, fields = type(owner).__name__, vars(owner)
    for name in (first, second):
        fields[name] = checks.real_vector(f"the {name} of {kind}", fields[name])
    counts = len(fields[first]), len(fields[second])
    if counts[0] != counts[1]:
        raise ValueError(
            f"{kind} needs as many {second} as {first}, not {counts[1]} for {counts[0]}"
        )


def _refuse_negative(owner: object, name: str) -> None:
    message = f"the {name} of {type(owner).__name__} must not be negative, got {{}}"
    checks.require(lambda values: values >= 0, message, getattr(owner, name))


@pytree
@dataclasses.dataclass(frozen=True)
class MultiTerm:
    """Σ weights[k] D^orders[k] u, as the `order` of a problem.

    Attributes:
        orders: each in (0, 1], or in (0, 2] if the problem has an `initial_rate`.
        weights: one for each order. None may be negative.

    Examples:
        u′ + 0.5 D^0.3 u = −u:

        >>> terms = fc.MultiTerm([1.0, 0.3], [1.0, 0.5])
        >>> decay = fc.Problem(order=terms, domain=(), initial=1.0, reaction=1.0)
        >>> print(fc.solve(decay, ts=[1.0]).u.round(4))
        [0.4973]
    """

    orders: Numbers
    weights: Numbers

    def __post_init__(self) -> None:
        _paired_lists(self, "orders", "weights")
        _refuse_negative(self, "weights")


@pytree
@dataclasses.dataclass(frozen=True)
class Distributed:
    """∫ density(a) D^a u da from `low` to `high`, as the `order` of a problem.

    Attributes:
        density: a function of one order, written with `jax.numpy`, or a number. It must not be
            negative, and need not integrate to 1.
        low: the least order, from 0.
        high: the highest, up to 1, or up to 2 if the problem has an `initial_rate`.

    Examples:
        Every order from 0 to 1, with equal weights:

        >>> decay = fc.Problem(order=fc.Distributed(1.0), domain=(), initial=1.0, reaction=1.0)
        >>> print(fc.solve(decay, ts=[1.0]).u.round(4))
        [0.4103]
    """

    density: UserFunction | ArrayLike
    low: ArrayLike = 0.0
    high: ArrayLike = 1.0

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in ("low", "high"):
            fields[name] = checks.real_number(f"the {name} of Distributed", fields[name])
        message = "Distributed needs 0 ≤ low < high, got low = {} and high = {}"
        checks.require(lambda low, high: (low >= 0) & (low < high), message, self.low, self.high)
        if not callable(self.density):
            fields["density"] = checks.real_number("the density of Distributed", self.density)
            _refuse_negative(self, "density")


@pytree
@dataclasses.dataclass(frozen=True)
class Exchange:
    """First-order exchange with stagnant zones, which start level with u.

    It adds Σ capacities[k] v_k′ to the equation, where v_k′ = rates[k] (u − v_k).

    Attributes:
        rates: one for each zone. None may be negative.
        capacities: what each zone holds for a unit of u. None may be negative.

    Examples:
        A zone that keeps up with u doubles its capacity, so u is near exp(−t/2).

        >>> zone = fc.Exchange(rates=[1e5], capacities=[1.0])
        >>> decay = fc.Problem(order=1.0, domain=(), initial=1.0, reaction=1.0, exchange=zone)
        >>> print(fc.solve(decay, ts=[1.0]).u.round(4))
        [0.6065]
    """

    rates: Numbers
    capacities: Numbers

    def __post_init__(self) -> None:
        _paired_lists(self, "rates", "capacities")
        _refuse_negative(self, "rates")
        _refuse_negative(self, "capacities")


def check_orders(order: object, *, has_initial_rate: bool) -> None:
    """Refuse concrete orders outside their range. Those of a function are judged by the solve."""
    if isinstance(order, MultiTerm):
        order = order.orders
    elif isinstance(order, Distributed):
        order = order.high
    elif callable(order):
        return
    highest = 2 if has_initial_rate else 1
    message = f"order must lie in (0, {highest}], got {{}}"
    checks.require(lambda a: a > 0, message, order)
    remedy = "" if has_initial_rate else "; an order up to 2 needs initial_rate, u_t at t = 0"
    checks.require(lambda a: a <= highest, message + remedy, order)
