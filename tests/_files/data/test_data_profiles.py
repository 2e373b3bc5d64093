"""Profiles: a matrix of x by t, and one profile whose time is given."""

import argparse

import numpy as np
import pytest
from paths import MEASURED

import fcdr_jax as fc
from fcdr_jax._command.data_options import add_data_options, read_data_from

BODY = "1,0.1,0.5\n2,0.4,0.3\n3,0.2,0.6\n"
POINTS = [(1, 10, 0.1), (1, 20, 0.5), (2, 10, 0.4), (2, 20, 0.3), (3, 10, 0.2), (3, 20, 0.6)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text)
        return fc.read_data(tmp_path / "data.csv", **options)

    return read


def points(first, second, data):
    return sorted(zip(first.tolist(), second.tolist(), data.value.tolist(), strict=True))


@pytest.mark.parametrize(
    "top",
    [
        "depth (cm),10,20",
        "x\\t,10,20",
        ",t=10,t=20",
        "Tiefe,10 years,20 years",
        "z,Day-10,Day-20",
        "z,t=.1e2,t=.2E2",
        "depth,time (d),\n,10,20",
    ],
)
def test_headings_that_put_x_down(read, top):
    data = read(f"{top}\n{BODY}")
    assert points(data.x, data.t, data) == POINTS


@pytest.mark.parametrize("top", ["time (h),10,20", ",10 cm,20 cm", "t,T_10cm,T_20cm"])
def test_headings_that_put_t_down(read, top):
    data = read(f"{top}\n{BODY}")
    assert points(data.t, data.x, data) == POINTS


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("corner", ["", "0", "x/t", "Tiefe"])
def test_a_matrix_that_does_not_show_its_axes(read, corner, delimiter):
    text = f"{corner},10,20\n{BODY}".replace(",", delimiter)
    with pytest.raises(ValueError, match=r"--position 1 if positions run down, or --time 1"):
        read(text)
    by_x, by_t = read(text, position=1), read(text, time=1)
    assert points(by_x.x, by_x.t, by_x) == points(by_t.t, by_t.x, by_t) == POINTS


def test_a_spreading_release_shows_its_axes_either_way_round(read):
    text = (MEASURED / "profile_matrix.csv").read_text()
    turned = "\n".join(map(";".join, np.array([row.split(";") for row in text.split()]).T))
    for data in (read(text), read(turned)):
        assert data.t.tolist() == np.repeat([40, 120, 260], 7).tolist()
        assert data.x.tolist() == list(range(5, 70, 10)) * 3
        assert data.value[[0, 7, 20]].tolist() == [0.07243, 0.0577, 0.00129]
    with pytest.warns(UserWarning, match="top of a matrix"):
        read(text, time=1, value=2)


@pytest.mark.parametrize("top", ["t,1,2", "t,Run 1,Run 2", "t,10 mM,20 mM", "t,10 min,20 min"])
def test_other_wide_tables_are_no_matrices(read, top):
    with pytest.raises(ValueError, match=r"--value.*--each"):
        read(f"{top}\n{BODY}")
    assert read(f"{top}\n{BODY}", value=3).value.tolist() == [0.5, 0.3, 0.6]


def test_dates_across_a_matrix(read):
    data = read(f"depth,2024-05-01,2024-05-08\n{BODY}", release="2024-04-30", time_unit="d")
    assert data.t.tolist() == [1, 1, 1, 8, 8, 8]


def test_one_profile():
    path = MEASURED / "profile_one_time.csv"
    with pytest.raises(ValueError, match="--at-time"):
        fc.read_data(path)
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    data = read_data_from(parser.parse_args(["--at-time", "28"]), path, with_position=False)
    assert (data.t.tolist(), data.x.tolist()) == ([28] * 7, [1, 3, 5, 7, 10, 14, 18])
    assert data.value[0] == 0.71
    assert fc.read_data(path, at_time=1.234).t[0] == 1.234
    assert fc.read_data(path, at_time="2 d", time_unit="h").t[0] == 48
    assert fc.read_data(path, at_time="2024-05-31", release="2024-05-01", time_unit="d").t[0] == 30


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,c\n1,2\n2,3\n", {"at_time": "1,000"}, "takes a time like"),
        ("x,c\n1,2\n2,3\n", {"at_time": "5 cm"}, "takes a time like"),
        ("x,c\n1,2\n2,3\n", {"at_time": 5, "time": 1}, "leave out --time"),
        ("t,c\n1,2\n2,3\n", {"at_time": 5}, "--position"),
        ("t,x,c\n1,1,2\n2,2,3\n", {"at_time": 5}, "several times"),
        ("core,x,c\na,1,3\na,2,2\nb,1,4\nb,2,3\n", {"at_time": 5}, "--where 'core=a'"),
        ("Tiefe (mm),Cl\n1,2\n2,3\n", {}, "--at-time"),
        ("0,10,NA,30\n1,1,1,1\n2,1,1,1\n", {}, "line 1 .* lacks a number"),
        (f"x,10 h,2 d\n{BODY}", {}, "mix units"),
    ],
)
def test_refusals_of_profiles(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_time_written_once_for_each_profile(read):
    data = read("t,x,c\n5,1,.5\n,2,.4\n,3,.3\n9,1,.6\n,2,.5\n,3,.4\n", position=True)
    assert data.t.tolist() == [5, 5, 5, 9, 9, 9]


def test_a_column_for_each_axis(read):
    data = read("t,x,y,c\n1,2,3,0.5\n1,0,4,0.6\n", position=("x", "y"))
    assert (data.x.tolist(), data.value.tolist()) == ([[0, 4], [2, 3]], [0.6, 0.5])


@pytest.mark.parametrize("below", [BODY, "4,0.1,0.5\n5,0.4,0.3\n6,0.2,0.6\n"])
def test_a_second_matrix_keeps_its_own_times(read, below):
    text = f"x,10,20\n{BODY}x,30,40\n{below}"
    with pytest.raises(ValueError, match="2 tables, at lines 2-4, 6-8"):
        read(text)
    assert read(text, rows="2-4").t.tolist() == [10] * 3 + [20] * 3
    assert read(text, rows="6-8").t.tolist() == [30] * 3 + [40] * 3


def test_the_first_column_is_a_depth_too_if_the_times_come_last(tmp_path):
    path = tmp_path / "cores.csv"
    path.write_text("8 mm,5 mm,2 mm,age (d)\n0.1,0.5,0.9,28\n0.3,0.7,1.1,90\n")
    data = fc.read_data(path, position=True)
    assert sorted(zip(data.t, data.x, data.value, strict=True)) == [
        *[(28, 2, 0.9), (28, 5, 0.5), (28, 8, 0.1)],
        *[(90, 2, 1.1), (90, 5, 0.7), (90, 8, 0.3)],
    ]
