"""Formulas in problem files: parsed against a list of allowed operations, never run as Python."""

import ast
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Mapping

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from .._analytic.mittag_leffler import mittag_leffler
from .._jax.shapes import Real
from .._model.checks import suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 200
VARIABLES = ("x", "t", "u")
MITTAG_LEFFLER_COST = 100  # in operations, by the time that it takes to compile

_Evaluate = Callable[[Mapping[str, Real]], Real]

_ONE_ARGUMENT = "sin cos tan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt abs sign floor ceil"
_INVERSES = "asin acos atan asinh acosh atanh arcsin arccos arctan arcsinh arccosh arctanh"
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(jnp, name), 1) for name in f"{_ONE_ARGUMENT} {_INVERSES}".split()},
    **{name: (getattr(special, name), 1) for name in ("gamma", "erf", "erfc")},
    "ln": (jnp.log, 1),
    "atan2": (jnp.arctan2, 2),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "minimum": (jnp.minimum, 2),
    "maximum": (jnp.maximum, 2),
    "mittag_leffler": (mittag_leffler, 2),
    "where": (lambda condition, yes, no: jnp.where(condition != 0, yes, no), 3),
}
_MOST_ARGUMENTS = {"mittag_leffler": 3}
_CONSTANTS = {"pi": math.pi, "e": math.e}


def _truth(test: Callable[..., Array]) -> Callable[..., Array]:
    """Make a test give 1 or 0, so that every value in a formula is a real number."""
    return lambda *values: jnp.where(test(*values), 1.0, 0.0)


_BOTH, _EITHER = _truth(jnp.logical_and), _truth(jnp.logical_or)
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Mod: jnp.mod,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
    ast.Not: _truth(jnp.logical_not),
    ast.And: _BOTH,
    ast.Or: _EITHER,
    ast.Lt: _truth(jnp.less),
    ast.LtE: _truth(jnp.less_equal),
    ast.Gt: _truth(jnp.greater),
    ast.GtE: _truth(jnp.greater_equal),
    ast.Eq: _truth(jnp.equal),
    ast.NotEq: _truth(jnp.not_equal),
}
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
    | {"&": " and ", "|": " or ", "²": "**2", "³": "**3"}
)


@dataclasses.dataclass(frozen=True)
class Formula:
    """`evaluate` takes the values of the `names` that the formula uses.

    `cost` is the number of its operations.
    """

    evaluate: _Evaluate
    names: frozenset[str]
    cost: int


def resolve(name: str, known: Collection[str]) -> str | None:
    """Match a name, in another letter case if that is unambiguous. T is never taken for t."""
    if name in known:
        return name
    matches = [other for other in known if other.lower() == name.lower() and other not in VARIABLES]
    return matches[0] if len(matches) == 1 else None


def _apply(function: Callable[..., Array], *operands: _Evaluate) -> _Evaluate:
    return lambda values: function(*(operand(values) for operand in operands))


class _Translator:
    def __init__(self, allowed: Collection[str], reserved: Mapping[str, str]) -> None:
        self.allowed, self.reserved = allowed, reserved
        self.used: set[str] = set()

    def translate(self, node: ast.AST, depth: int = 0) -> _Evaluate:
        if depth > MAX_DEPTH:
            raise RecursionError
        inner = functools.partial(self.translate, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not math.isfinite(number):
                    raise OverflowError
                return lambda values: float(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as power)) if power <= 16:
                return _apply(lambda base: jnp.power(base, int(power)), inner(left))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _apply(_OPERATORS[type(operator)], inner(left), inner(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _apply(_OPERATORS[type(sign)], inner(operand))
            case ast.BoolOp(connective, operands):
                join = _OPERATORS[type(connective)]
                return _apply(lambda *all_: functools.reduce(join, all_), *map(inner, operands))
            case ast.Compare(left, tests, rest) if all(type(test) in _OPERATORS for test in tests):

                def chain(*sides: Array) -> Array:
                    links = zip(tests, itertools.pairwise(sides), strict=True)
                    return functools.reduce(_BOTH, [_OPERATORS[type(t)](*p) for t, p in links])

                return _apply(chain, *map(inner, (left, *rest)))
            case ast.Call(ast.Name(id=name), arguments, []):
                return _apply(self._function(name, len(arguments)), *map(inner, arguments))
            case ast.Tuple():
                raise ValueError("has a stray comma; write decimals with a point")
        raise ValueError(
            f"may not contain {ast.unparse(node)[:40]!r}; use numbers, names, + - * / ^, "
            "comparisons and functions such as where(test, a, b)"
        )

    def _name(self, written: str) -> _Evaluate:
        if written in self.reserved and written not in self.allowed:
            raise ValueError(f"cannot depend on {written}{self.reserved[written]}")
        known = [name for name in self.allowed if name == written or name not in self.reserved]
        if name := resolve(written, known):
            self.used.add(name)
            return lambda values: values[name]
        if written in _CONSTANTS or written.lower() == "pi":
            return lambda values: _CONSTANTS[written.lower()]
        if written in VARIABLES:
            raise ValueError(f"cannot depend on {written}")
        raise ValueError(
            f"uses the unknown name '{written}'; define it in [parameters], or "
            + suggestion(written, [*self.allowed, "pi"])
        )

    def _function(self, name: str, count: int) -> Callable[..., Array]:
        if name.lower() not in FUNCTIONS:
            raise ValueError(f"uses the unknown function '{name}'; {suggestion(name, FUNCTIONS)}")
        function, arity = FUNCTIONS[name.lower()]
        most = _MOST_ARGUMENTS.get(name.lower(), arity)
        if not arity <= count <= most:
            taken = arity if most == arity else f"{arity} or {most}"
            raise ValueError(f"gives {name} {count} arguments, but it takes {taken}")
        return function


def _cost(node: ast.AST) -> int:
    match node:
        case ast.Call(ast.Name(id=name)) if name.lower() == "mittag_leffler":
            return MITTAG_LEFFLER_COST
        case ast.BoolOp(_, operands) | ast.Compare(_, _, operands):
            return len(operands)
    return int(isinstance(node, ast.Call | ast.BinOp | ast.UnaryOp))


def parse(
    text: str, allowed: Collection[str], label: str, reserved: Mapping[str, str] | None = None
) -> Formula:
    """Parse a formula that may use the `allowed` names. `label` names it in errors.

    A `reserved` name is never taken for another, nor another for it. Each maps to the end of the
    message that refuses it where it is not allowed.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula for {label} is longer than {MAX_LENGTH} characters")
    source = " ".join(text.translate(_SPELLINGS).split())
    translator = _Translator(allowed, reserved or {})
    try:
        if "#" in source:  # Python's parser would drop the rest as a comment
            raise ValueError("may not contain '#'")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
        evaluate = translator.translate(tree.body)
    except SyntaxError as error:
        fault = f"cannot be read ({error.msg}); check its brackets, and write products with *"
    except (RecursionError, MemoryError):
        fault = f"is nested more than {MAX_DEPTH} deep; name some parts in [parameters]"
    except OverflowError:
        fault = "holds a number that is too large"
    except ValueError as error:
        fault = str(error)
    else:
        return Formula(evaluate, frozenset(translator.used), sum(map(_cost, ast.walk(tree))))
    shown = source if len(text) <= 60 else source[:57] + "..."
    raise ValueError(f"the formula for {label}, {shown!r}, {fault}")
