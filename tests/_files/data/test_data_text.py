"""Measured data in text files: their layout, their numbers and the choice of columns."""

import argparse

import numpy as np
import pytest

from fcdr_jax._command.data_options import add_data_options, read_data_from
from fcdr_jax._files.data import read_data, table

T, VALUE = [0, 1.5, 3, 4.5, 6], [0, -0.02, 1234.5, 7.25, 0.5]
ROWS = "0,0\n1.5,-0.02\n3,1234.5\n4.5,7.25\n6,0.5\n"
CLEAN = "time,conc\n" + ROWS
SPACED = ROWS.replace(",", "  ")
DECK = f"""  1
*** BLOCK A: A MADE-UP COLUMN, 2 OF 3 ***
  V     D     R
  12.5  2.0   1.0
  0     1     0
  MIT   ILMT
  100   0
*** BLOCK G: DATA ***
  1.0
  TIME     CONC     (End with "0 0 0".)
{SPACED}  0  0
\x1a"""
STATIONS = "x (m),t,c\n20,1,0.1\n20,2,0.2\n10,1,0.3\n10,2,0.4\n"


@pytest.fixture
def read(tmp_path):
    def read(text, *columns, saved_as="utf-8", **options):
        path = tmp_path / "data.csv"
        path.write_bytes(text.encode(saved_as))
        return read_data(path, *columns, **options)

    return read


def each_row(template):
    return "".join(
        template.format(*row, i=i) + "\n" for i, row in enumerate(zip(T, VALUE, strict=True))
    )


SAME_CURVE = {
    "clean": CLEAN,
    "no header": ROWS,
    "windows": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# Time (s) Conc (mg/L)\n" + SPACED,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "quoted decimal commas": each_row('"{}";"{}"').replace(".", ",").replace(";", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "fortran": SPACED.replace("1234.5", "1.2345D+03"),
    "minus sign": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("7.25", "７．２５"),
    "accounting": CLEAN.replace("-0.02", "(0.02)"),
    "title": "Tracer test, reach 2\nDistance,30\n\ntime,conc\nmin,mg/L\n" + ROWS,
    "gaps": CLEAN.replace("3,", "\n2,NA\n2.1,\n,\n,4\n2.2,-9999\n# rinsed\nnew battery\n3,"),
    "repeated header": CLEAN.replace("3,", "time,conc\n3,"),
    "text columns": "sample,time,conc,remark\n" + each_row('S{i},{},{},"cloudy, cold"'),
    "remark of two lines": "time,conc,remark\n" + each_row('{},{},"a\nb"'),
    "ditto marks": "time,conc,remark\n" + each_row('{},{},"'),
    "index": ",time,conc\n" + each_row("{i},{},{}"),
    "temperature": "T (°C),Time,Bromide\n" + each_row("12.{i},{},{}"),
    "value first": "conc,time\n" + each_row("{1},{0}"),
    "one position": "x,t,c\n" + each_row("30,{},{}"),
    "unsorted": "time,conc\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "total": CLEAN + "Total,1242.23\n",
    "unlabelled total": CLEAN + "15,1242.23\n",
    "mean in a text column": "sample,time,conc\n" + each_row("S{i},{},{}") + "Mean,3,248\n",
    "deck": DECK,
}


@pytest.mark.parametrize("text", SAME_CURVE.values(), ids=SAME_CURVE)
def test_spellings_of_one_curve(read, text):
    data = read(text)
    assert (data.t.tolist(), data.value.tolist()) == (T, VALUE)
    assert data.x is None
    assert data.sigma is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    data = read("Zeit,Uranin\n[min],(µg/L)\n" + ROWS, saved_as=encoding)
    assert (data.time_label, data.value_label) == ("Zeit (min)", "Uranin (µg/L)")
    assert data.value.tolist() == VALUE


def test_stated_encoding(read):
    data = read("время,соль\n" + ROWS, "Время", saved_as="cp1251", encoding="cp1251")
    assert data.value_label == "соль"


TWO_VALUES = "Time (s),Cl (mg/L),Br (mg/L)\n1,2,3\n2,4,5\n"
TWO_TABLES = "t,up\n" + ROWS + "\nt,down\n1,2\n2,3\n3,4\n4,5\n5,6\n"
SITES = "site,t,c\n" + each_row("A,{},1") + each_row("B,{},2")
AMBIGUOUS = [
    ("t;c\n1;1,234\n2;2,500\n", "--decimal", {"decimal": "comma"}, [1.234, 2.5]),
    ("t\tc\n1\t1,234\n2\t2,500\n", "--decimal", {"decimal": "point"}, [1234, 2500]),
    (TWO_VALUES, "--value", {"value": " br"}, [3, 5]),
    (TWO_VALUES, "--value", {"value": "cl(MG/L)"}, [2, 4]),
    ("1,2,3\n2,4,5\n", "--time", {"time": 1, "value": "3"}, [3, 5]),
    ("5,1\n9,2\n7,3\n", "--time", {"time": 2}, [5, 9, 7]),
    ("x,c\n1,2\n2,3\n", "--time", {"time": "x"}, [2, 3]),
    ("t,conc,temp\n1,low,8\n2,low,9\n", "--value", {"value": "temp"}, [8, 9]),
    ("t,Br,temp\n1,2 ppm,8\n2,3 ppm,9\n", "--value", {"value": 3}, [8, 9]),
    (TWO_TABLES, "--rows 2-6", {"rows": "9-"}, [2, 3, 4, 5, 6]),
    (CLEAN + "\n" + ROWS, "--rows 2-6", {"rows": (3, 4)}, VALUE[1:3]),
    ("t,c\n1,<0.2\n2,3\n", "--censored", {"censored": "half"}, [0.1, 3]),
    ("t,c\n1,<0.2\n2,3\n", "--censored", {"censored": "skip"}, [3]),
    (STATIONS, "--position", {"where": {"x": 10.0}}, [0.3, 0.4]),
    (STATIONS, "--position none", {"position": False}, [0.1, 0.3, 0.2, 0.4]),
    (SITES, "--where 'site=A'", {"where": {"site": "b"}}, [2] * 5),
]


@pytest.mark.parametrize(("text", "flag", "options", "expected"), AMBIGUOUS)
def test_ambiguity_names_the_flag_that_settles_it(read, text, flag, options, expected):
    with pytest.raises(ValueError, match=flag) as error:
        read(text)
    assert "\n" not in str(error.value)
    assert read(text, **options).value.tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,conc\n", {}, "no rows"),
        ("t,c\n1,5\n2,1,234\n3,6\n", {}, "line 3 has more than 2 cells"),
        ("t;c\n1;0,5\n2;0.7\n", {}, "line 3: '0.7'"),
        ("t,c\n1,>9\n2,3\n", {"censored": "zero"}, "skip or limit"),
        ("t,c,sd\n1,2,0\n2,3,1\n", {"sigma": "sd"}, "line 2: 'sd' must be positive"),
        (CLEAN, {"value": "cnoc"}, "did you mean 'conc'"),
        (CLEAN, {"value": 3}, "from 1 to 2"),
        (CLEAN, {"time": 1, "value": 1}, "different columns"),
        (CLEAN, {"position": True}, "--position"),
        (CLEAN, {"rows": "9-2"}, "--rows"),
        (CLEAN, {"decimal": "coma"}, "did you mean 'comma'"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_positions_and_sigma_follow_their_rows(read):
    data = read("x,t,c,sd\n2,1,5,.1\n1,1,6,.2\n1,0,7,.3\n1,1,8,.4\n", position=True, sigma="sd")
    assert np.array([data.t, data.x, data.value, data.sigma]).tolist() == [
        [0, 1, 1, 1],
        [1, 1, 1, 2],
        [7, 6, 8, 5],
        [0.3, 0.2, 0.4, 0.1],
    ]


def test_an_empty_cell_between_spaces_does_not_shift_its_row(read):
    data = read("t  conc  temp\n1  0.1   12\n2        13\n3  0.3   14\n")
    assert data.value.tolist() == [0.1, 0.3]
    assert "too few or too many cells (line 3)" in data.notes[-1]


def test_notes_count_what_was_skipped(read):
    data = read("t,c\n" + "".join(f"{i},{'NA' if i % 2 else i}\n" for i in range(100)))
    assert data.notes == (
        "read 50 points from data.csv (comma-separated text, utf-8)",
        "time from 't', value from 'c'",
        "skipped 50 rows with 'NA' in 'c' (lines 3, 5, 7, …)",
    )


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_data(tmp_path / "huge.csv")
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match="more rows than the limit"):
        read(CLEAN)


def test_flags(tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text(STATIONS)
    parser = argparse.ArgumentParser()
    add_data_options(parser)

    def read(flags, with_position=False):
        return read_data_from(parser.parse_args(flags.split()), path, with_position=with_position)

    assert read("", with_position=True).x.tolist() == [10, 20, 10, 20]
    assert read("--where x=20 --missing 0.1").value.tolist() == [0.2]
    assert read("--position none --sigma-column 1").sigma.tolist() == [20, 10, 20, 10]
    assert read("--position x").x.tolist() == [10, 20, 10, 20]
    with pytest.raises(ValueError, match=r"--where 'x=20'.*--each 'x'.*--position 'x'"):
        read("")
