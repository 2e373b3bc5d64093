import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcdr_jax._files.formula import parse


def value(text, **names):
    return float(parse(text, names, "source").evaluate(names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * 3^2", 18),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2^-1 + 1/2", 1),
        ("(-x)^2.0 + x**2 + x²", 27),
        ("1 + 2^x * 2", 17),
        ("gamma(0.5)^2", math.pi),
        ("erfc(1) + ERF(1)", 1),
        ("where(x > 2, 10, 20) + (x < 2) - (1 < x <= 3)", 9),
        ("(x > 1 and x < 2) + (x > 1 & x < 4) + (not x == 3 or x != 3)", 1),
        ("max(x, 4) − min(x, 4) × π", 4 - 3 * math.pi),
        ("mittag_leffler(-x, 1) * e^3", 1),
        ("1e-3 *\n ln(exp(x))", 0.003),
        ("9^9^9^9", math.inf),
    ],
)
def test_values(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "may not contain"),
        ("x.real", "may not contain"),
        ("[x for x in (1, 2)]", "may not contain"),
        ("(lambda: 1)()", "may not contain"),
        ("'a' * 9", "may not contain"),
        ("1j", "may not contain"),
        ("x # + 1", "may not contain"),
        ("sin(x=1)", "may not contain"),
        ("eval(1)", "unknown function"),
        ("sinn(x)", "did you mean 'sin'"),
        ("sin(x, 1)", "takes 1"),
        ("heigth", "did you mean 'height'"),
        ("X", "unknown name"),
        ("t", "cannot depend on t"),
        ("2x", r"products with \*"),
        ("0,5", "decimals with a point"),
        ("", "cannot be read"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("-" * 5000 + "1", "nested"),
        ("1" + "+1" * 4000, "nested"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("1" * 20_000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, words):
    with pytest.raises(ValueError, match=f"source.*{words}"):
        parse(text, ["x", "height"], "source")


@given(st.text("x1e.+-*/^()<>=,sin wher[]'\\\0", max_size=30))
def test_any_text_is_a_formula_or_a_one_line_refusal(text):
    try:
        outcome = parse(text, ["x"], "source").names <= {"x"}
    except ValueError as error:
        outcome = "\n" not in str(error) and "source" in str(error)
    assert outcome
