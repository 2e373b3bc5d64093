"""Measured data in xlsx workbooks and MATLAB files."""

import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from fcdr_jax._files.data import read_data, table

T, VALUE = [0, 30, 60, 90, 120], [0, 1.234, 1e-7, -0.02, 2.5]
ROWS = [("time (s)", "conc"), *zip(T, VALUE, strict=True)]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


@pytest.fixture
def mat(tmp_path):
    def save(**variables):
        savemat(tmp_path / "data.mat", variables, do_compression=True)
        return tmp_path / "data.mat"

    return save


def assert_curve(data):
    assert (data.t.tolist(), data.value.tolist()) == (T, VALUE)
    assert data.t.dtype == data.value.dtype == np.float64


def test_the_sheet_with_a_table_is_found(workbook):
    rows = [("Reach 2",), (), *ROWS[:-1], ("120", "2,5"), ("Total", "=SUM(B4:B8)")]
    assert_curve(read_data(workbook(notes=[("Sampled in May",)], empty=[], data=rows)))


def test_two_sheets(workbook):
    path = workbook(up=[(t, 1) for t in T], down=ROWS)
    with pytest.raises(ValueError, match=r"up, down.*--sheet"):
        read_data(path)
    assert_curve(read_data(path, sheet="Down"))
    assert_curve(read_data(path, sheet=2))


@pytest.mark.parametrize(
    ("cell", "release"),
    [
        (lambda t: datetime.datetime(2024, 5, 1) + datetime.timedelta(seconds=t), "2024-05-01"),
        (lambda t: datetime.time(9, t // 60, t % 60), "9:00"),
        (lambda t: datetime.timedelta(days=1, seconds=t), "24:00"),
    ],
)
def test_cells_of_time(workbook, cell, release):
    rows = [ROWS[0], *((cell(t), value) for t, value in ROWS[1:])]
    assert_curve(read_data(workbook(data=rows), release=release))


def test_a_formula_without_its_result(workbook):
    with pytest.raises(ValueError, match="row 7: a formula"):
        read_data(workbook(data=[*ROWS, (150, "=B6/2")]))


@pytest.mark.parametrize(
    "variables",
    [
        {"c1": VALUE, "t1": np.array(T, np.uint16), "length": 30.0, "remark": "made up"},
        {"run": {"conc": VALUE, "time": T, "bounds": [0, 1]}},
        {"curve": np.array([T, VALUE]).T},
        {"curve": np.array([T, VALUE])},
        {"t": [*T, 150], "c": [*VALUE, np.nan]},
        {"s": np.array(ROWS[1:], [("t", object), ("c", object)])},
    ],
)
def test_matlab_layouts(mat, variables):
    assert_curve(read_data(mat(**variables)))


def test_two_matlab_curves(mat):
    path = mat(ca=VALUE, ta=T, cb=np.ones(9), tb=np.arange(9))
    with pytest.raises(ValueError, match=r"\(ca, ta\).*\(cb, tb\).*--time and --value"):
        read_data(path)
    assert_curve(read_data(path, "ta", "ca"))
    assert_curve(read_data(path, value="ca"))
    with pytest.raises(ValueError, match="same length"):
        read_data(path, "ta", "cb")


def test_two_rising_variables_are_not_told_apart_by_their_order(mat):
    with pytest.raises(ValueError, match="--time"):
        read_data(mat(a=sorted(VALUE), b=T))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(512, b"\0"), "-v7"),
        (b"MATLAB 5.0 MAT-file".ljust(140, b"\0"), "not a readable .mat"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data(tmp_path / "data")


def test_unpacked_size_is_limited(workbook, mat, monkeypatch):
    monkeypatch.setattr(table, "MAX_UNPACKED_BYTES", 2000)
    for path in (workbook(data=ROWS), mat(t=np.zeros(1000), c=np.zeros(1000))):
        with pytest.raises(ValueError, match="unpacks to more"):
            read_data(path)
