"""The other memories in problem files and through the command."""

from pathlib import Path

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import fcdr_jax as fc
from fcdr_jax._files.problem_file import ProblemFile

SWING = """
[problem]
order = 1.8
domain = []
reaction = 1
initial_rate = 2
t_final = 5
exact = "2 * t * mittag_leffler(-t^order, order, 2)"
"""


@pytest.fixture
def read(tmp_path):
    def parsed(lines):
        (tmp_path / "p.toml").write_text(f"[parameters]\nk = 0.25\n[problem]\n{lines}")
        return ProblemFile(tmp_path / "p.toml")

    return parsed


def test_terms_densities_and_zones_take_parameters(read):
    lines = 'order = { orders = [1.5, "k"], weights = ["2 * k", 1] }\ninitial_rate = "x + t"\n'
    problem = read(lines + 'exchange = { rates = "4 * k", capacities = 3 }').problem({"k": 0.5})
    assert isinstance(problem.order, fc.MultiTerm)
    assert np.ravel([problem.order.orders, problem.order.weights]).tolist() == [1.5, 0.5, 1, 1]
    assert np.ravel([problem.exchange.rates, problem.exchange.capacities]).tolist() == [2, 3]
    assert problem.initial_rate(0.3) == 0.3
    order = read('order = { density = "k * order^2", low = "k" }').problem({}).order
    assert (order.density(0.5), order.low, order.high) == (1 / 16, 0.25, 1)


def test_formulas_read_a_variable_order_at_their_own_place_and_time(read):
    file = read(
        'order = "k + x / 4 + t / 8"\nstorage = "2 * order"\ninitial = "order"\n'
        'right = { dirichlet = "order" }\nnonlinear = "u * order"'
    )
    problem = file.problem({})
    assert (problem.order(1, 2), problem.storage(1, 2), problem.initial(2)) == (0.75, 1.5, 0.75)
    assert (problem.right.value(1), problem.nonlinear(2, 0, 2)) == (0.625, 1)
    assert file.problem({"order": 0.3}).storage == 0.6


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("order = [0.3, 0.5]", "add terms as"),
        ("order = { orders = [0.3, 0.5] }", "write order as"),
        ("order = { orders = [0.3], weights = [1], low = 0 }", "write order as"),
        ("order = { orders = [0.3], weights = [-1] }", "weights of MultiTerm"),
        ('order = { density = "x" }', "cannot depend on x"),
        ('order = { density = 1 }\nsource = "order"', "not one number"),
        ('order = "t"\nt_final = "order"', "not one number"),
        ("order = 1\nexchange = { rates = [1] }", "write exchange as"),
        ('order = 1\ntempering = "x"', "cannot depend on x"),
        ("order = 1.5", "needs initial_rate"),
    ],
)
def test_refusals(read, lines, message):
    with pytest.raises(ValueError, match=message):
        read(lines).problem({})


@pytest.mark.slow
def test_the_command_solves_and_fits_an_order_above_one(fcdr):
    Path("swing.toml").write_text(SWING)
    assert fcdr("solve swing.toml --json")["max_error"] < 1e-6
    t = np.linspace(0.25, 5, 20)
    rows = np.c_[t, 2 * t * mittag_leffler(-(t**1.4), 1.4, 2.0).real]
    np.savetxt("swing.csv", rows, delimiter=",", header="t,u", comments="")
    fitted = fcdr("fit swing.csv --problem swing.toml --free order --json")
    assert fitted["params"]["order"] == pytest.approx(1.4, abs=1e-5)


def test_the_summary_names_the_kind_of_order(fcdr):
    Path("terms.toml").write_text(
        "[problem]\norder = { orders = [0.5, 0.5], weights = [1, 3] }\ndomain = []\nsource = 4"
    )
    summary = fcdr("solve terms.toml --json")
    assert summary["order"] == [0.5, 0.5]
    assert summary["u"] == pytest.approx(2 / np.pi**0.5, rel=1e-6)
