"""What the structure of a table shows: several curves, settings, blocks and dates as numbers."""

import argparse
import re

import pytest
from paths import MEASURED

import fcdr_jax as fc
from fcdr_jax._command.data_options import add_data_options, read_curves_from
from fcdr_jax._files.data import reader

SLOW = [0, 0.181, 0.33, 0.551, 0.753, 0.865, 0.939]
FAST = [0, 0.393, 0.632, 0.865, 0.97, 0.993, 0.999]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def save(tmp_path):
    def save(text):
        """A slash with spaces around it ends a line."""
        (tmp_path / "data.csv").write_text(text.replace(" / ", "\n"))
        return tmp_path / "data.csv"

    return save


def test_two_stations_are_refused_whatever_their_column_is_called():
    path = MEASURED / "two_stations.csv"
    with pytest.raises(ValueError, match=r"--where 'namedLocation=reach.up'.*--each"):
        fc.read_data(path)
    assert fc.read_data(path, where={"namedLocation": "reach.up"}).value.max() == 46.17
    assert len(fc.read_data(path, where={"namedLocation": "*"}).t) == 80


TWO_CURVES = {
    "text blocks": "k,t,c / a,1,1 / a,2,2 / a,3,3 / b,1.5,7 / b,2.5,8 / b,3.5,9",
    "number blocks": "k,t,c / 4,1,1 / 4,2,2 / 4,3,3 / 6,1.5,7 / 6,2.5,8 / 6,3.5,9",
    "interleaved": "t,k,c / 1,4,1 / 1,6,7 / 2,4,2 / 2,6,8 / 3,4,3 / 3,6,9",
    "one shared time": "t,k,c / 1,a,1 / 1.5,b,7 / 2,a,2 / 2,b,8 / 3,a,3 / 4,b,9",
    "newest first": "k,t,c / 4,3,3 / 4,2,2 / 4,1,1 / 6,3.5,9 / 6,2.5,8 / 6,1.5,7",
    "labelled once": "k,t,c / a,1,1 / ,2,2 / ,3,3 / b,1,7 / ,2,8 / ,3,9",
    "ditto marks": 'k;t;c / a;1;1 / ";2;2 / ";3;3 / b;1;7 / ";2;8 / ";3;9',
    "a label like a gap": "k,t,c / none,1,1 / none,2,2 / none,3,3 / b,1,7 / b,2,8 / b,3,9",
    "one shared time, by number": "t,k,c / 1,4,1 / 1.5,6,7 / 2,4,2 / 2,6,8 / 3,4,3 / 4,6,9",
    "no header": ",t,c / a,1,1 / a,2,2 / a,3,3 / b,1,7 / b,2,8 / b,3,9",
    "runs 1.1 and 1.10": "k,t,c / 1.1,1,1 / 1.1,2,2 / 1.1,3,3 / 1.10,1,7 / 1.10,2,8 / 1.10,3,9",
    "as if midnight": "k,t,c / a,9:00,1 / a,15:00,2 / a,22:00,3 / b,9:00,7 / b,15:00,8 / b,22:00,9",
}


@pytest.mark.parametrize("text", TWO_CURVES.values(), ids=TWO_CURVES)
def test_the_advice_on_several_curves_reads_them_rightly(save, text):
    path, options = save(text), {"release": "8:00"} if ":" in text else {}
    with pytest.raises(ValueError, match="--each") as error:
        fc.read_data(path, **options)
    column, label = re.search(r"--where '(.+?)=(.+?)'", str(error.value)).groups()
    assert fc.read_data(path, where={column: label}, **options).value.tolist() == [1, 2, 3]
    curves = fc.read_curves(path, column, **options).values()
    assert [curve.value.tolist() for curve in curves] == [[1, 2, 3], [7, 8, 9]]
    pooled = fc.read_data(path, where={column: "*"}, **options)
    assert pooled.t.tolist() == sorted(t for curve in curves for t in curve.t)


@pytest.mark.parametrize(
    "text",
    [
        "t,temp,c / 1,11.2,1 / 1,11.3,2 / 2,11.3,3 / 2,11.5,4 / 3,11.5,5 / 3,11.5,6",
        "t,bottle,c / 1,a,1 / 1,b,2 / 2,c,3 / 2,d,4 / 3,e,5 / 3,f,6",
        "t,bottle,c / 3,c,5 / 3,c,6 / 1,a,1 / 1,a,2 / 2,b,3 / 2,b,4",
        "t,analyst,c / 1,a,1 / 2,a,2 / 3,b,3 / 4,b,4 / 5,a,5 / 6,a,6",
    ],
)
def test_replicates_and_remarks_stay_one_curve(save, text):
    assert fc.read_data(save(text)).value.tolist() == [1, 2, 3, 4, 5, 6]


def test_a_curve_without_a_label(save):
    path = save("k,t,c / ,1,1 / ,2,2 / ,3,3 / b,1,7 / b,2,8 / b,3,9")
    with pytest.raises(ValueError, match="b, no label"):
        fc.read_data(path)
    assert fc.read_data(path, where={"k": ""}).value.tolist() == [1, 2, 3]


def test_pooling_replicates_does_not_pool_their_sites(save):
    rows = [f"{rep},{'ab'[rep // 2]},{t},{t + rep}" for rep in range(4) for t in (1, 2, 3)]
    with pytest.raises(ValueError, match="--where 'k=a'"):
        fc.read_data(save(" / ".join(["rep,k,t,c", *rows])), where={"rep": "*"})


def test_two_runs_at_the_same_stations(save):
    rows = [f"{run},{x},{t},{t * x}" for run in "ab" for x in (1, 2) for t in (1, 2, 3)]
    path = save(" / ".join(["k,x,t,c", *rows]))
    with pytest.raises(ValueError, match="--where 'k=a'"):
        fc.read_data(path, position=True)
    assert fc.read_curves(path, "k", position=True)["b"].x.tolist() == [1, 2] * 3


def test_a_setting_is_no_reading(save):
    path = MEASURED / "setting_as_value.csv"
    with pytest.raises(ValueError, match="--where 'Batch=1'"):
        fc.read_data(path)
    assert fc.read_data(path, where={"Batch": 2}).value.tolist() == FAST
    one_batch = save("conc,t,release / 0.4,1,3 / 0.4,2,4 / 0.4,3,5")
    with pytest.raises(ValueError, match=r"'conc' holds still.*--value"):
        fc.read_data(one_batch)
    assert fc.read_data(one_batch, value="conc").value.tolist() == [0.4] * 3


def test_labels_are_filled_down_but_ticks_and_lost_times_are_not(save):
    labelled = fc.read_data(MEASURED / "label_on_first_row.csv", where={"Run": "A"})
    assert labelled.value.tolist() == SLOW
    ticks = save("t,c,use / 1,1,x / 2,2, / 3,3, / 4,4,x / 5,5,")
    assert fc.read_data(ticks, where={"use": "x"}).t.tolist() == [1, 4]
    lost = save("x,t,c / 5,1,1 / 5,,2 / 5,3,3 / 5,,4")
    assert fc.read_data(lost, position=True).value.tolist() == [1, 3]


@pytest.mark.parametrize(("name", "last"), [("serial_date", 786600), ("numeric_date", 637200)])
def test_dates_written_as_numbers(name, last):
    data = fc.read_data(MEASURED / f"{name}.csv", release="2024-03-04 09:00")
    assert (data.t[0], data.t[-1]) == (1800, last)
    with pytest.raises(ValueError, match="with its date"):
        fc.read_data(MEASURED / f"{name}.csv", release="09:00")


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Fecha,Hora,c / 45355,10:00,1 / 45356,11:00,2", [1, 26]),
        ("time,c / 45355.5,1 / 45356.25,2", [3, 21]),
        ("stamp,c / 202403041000,1 / 202403051100,2", [1, 26]),
        ("serial,Time,c / 20240101,10:00,1 / 20240101,11:00,2", [1, 2]),
        ("RECORD,Time,c / 45355,10:00,1 / 45356,11:00,2", [1, 2]),
    ],
)
def test_other_dates_written_as_numbers(save, text, hours):
    assert fc.read_data(save(text), release="2024-03-04 09:00", time_unit="h").t.tolist() == hours


@pytest.mark.parametrize("clock", [None, "same-day", "next-day"])
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("Day", 1, 4),
        ("Date", "45 355", "45 356"),
        ("Date", 45.355, 45.356),
        ("k", 45355, 45356),
        ("k", 240304, 240306),
        ("k", "04.03.", "05.03."),
    ],
)
def test_days_that_are_not_read_are_not_dropped(save, name, first, second, clock):
    path = save(f"{name},clock,c / {first},10:00,1 / {second},11:00,2")
    with pytest.raises(ValueError, match="seems to hold the days"):
        fc.read_data(path, release="9:00", clock=clock)


def test_a_date_beside_plain_times(save):
    path = MEASURED / "date_and_elapsed.csv"
    for time in (None, "DATE"):
        with pytest.raises(ValueError, match="--time 'TIME'"):
            fc.read_data(path, time, release="2024-08-20 00:01")
    assert fc.read_data(path, "TIME").t[:2].tolist() == [30, 60]
    with pytest.raises(ValueError, match="write them like 09:30"):
        fc.read_data(save("Date,Time,c / 2024-03-04,1500,1 / 2024-03-05,930,2"))


def test_blocks_side_by_side(save):
    path = MEASURED / "side_by_side.csv"
    with pytest.warns(UserWarning, match=r"column 1, .* column 5 .*--time 4"):
        assert "--time 4" in fc.read_data(path, 1, 5).notes[-1]
    assert fc.read_data(path, 4, 5).t[-1] == 7.5
    for header in ("t1,c1,t2,c2 / ", "Time A,a,Time B,b / ", ""):
        with pytest.warns(UserWarning, match="--time 3"):
            fc.read_data(save(header + "1,5,1.5,3 / 2,6,2.5,4 / 3,2,3.5,1"), 1, 4)
    assert fc.read_data(save("t (s),t (min),c / 60,1,5 / 120,2,6"), 1).t.tolist() == [60, 120]


@pytest.mark.parametrize("rows", [None, "4-"])
def test_a_header_of_fixed_width(rows):
    data = fc.read_data(MEASURED / "fluorometer.mv", 2, 4, release="10:00", rows=rows)
    assert (data.t[:3].tolist(), data.value_label) == ([0, 30, 60], "Tracer 1")


def test_rows_keeps_a_header_that_looks_like_a_comment():
    path = MEASURED / "logger_background.csv"
    data = fc.read_data(path, value="Low Range", release="10:00", rows="5-40")
    assert (data.t[0], data.value[0], len(data.t)) == (60, 140.1, 36)


def test_labelled_curves_come_from_one_parse(monkeypatch):
    opened, read_bytes = [], reader.read_bytes
    monkeypatch.setattr(reader, "read_bytes", lambda *args: opened.append(1) or read_bytes(*args))
    curves = fc.read_curves(MEASURED / "setting_as_value.csv", "Batch")
    assert {name: c.value.tolist() for name, c in curves.items()} == {"1": SLOW, "2": FAST}
    assert len(opened) == 1


def test_curves_in_columns_keep_the_files_order_and_their_own_gaps(save):
    curves = fc.read_curves(save("Stunde,up (mg/L),down / 1,5,NA / 2,6,3"), ("down", 2))
    assert [(k, c.t.tolist()) for k, c in curves.items()] == [("up (mg/L)", [1, 2]), ("down", [2])]
    assert "NA" not in " ".join(curves["up (mg/L)"].notes)


@pytest.mark.parametrize(
    ("each", "options", "message"),
    [
        ("c", {}, "label no curves"),
        ("j", {}, "--each: no column 'j'"),
        ([], {}, "must list the columns"),
        (["c"], {"value": "c"}, "in place of --value"),
        ("k", {}, "curve 'b'.* is empty"),
    ],
)
def test_refusals_of_curves(save, each, options, message):
    with pytest.raises(ValueError, match=message):
        fc.read_curves(save("k,t,c / a,1,1 / a,2,2 / a,3,3 / b,1, / b,2,"), each, **options)


def test_the_flag_each(save):
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    path = save("k,t,c,d / a,1,1,5 / a,2,2,6 / b,1,3,7 / b,2,4,8")

    def read(flags):
        curves = read_curves_from(parser.parse_args(flags.split()), path)
        return {name: curve.value.tolist() for name, curve in curves.items()}

    assert read("--each k --value d") == {"a": [5, 6], "b": [7, 8]}
    assert read("--each c,4 --where k=b") == {"c": [3, 4], "d": [7, 8]}


def timed(times):
    return " / ".join(["t,c", *(f"{t},{i}.5" for i, t in enumerate(times))])


@pytest.mark.parametrize(
    ("first", "rest"),
    [
        ([1, 2, 3], [1, 2, 3]),
        ([1, 2, 3, 4], [1.5, 2.5, 3.5]),
        ([3, 2, 1], [3, 2, 1]),
        ([1, 1, 2, 2, 3, 3], [1, 1, 2, 2, 3, 3]),
        ([1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 1, 2]),
    ],
)
def test_stacked_curves_without_a_label(save, first, rest):
    path = save(timed(first + rest))
    for rows in (None, "2-"):
        with pytest.raises(ValueError, match="starts again") as error:
            fc.read_data(path, rows=rows)
    one, pool = re.findall(r"--rows (\d+-\d+)", str(error.value))
    assert fc.read_data(path, rows=one).t.tolist() == sorted(first)
    assert fc.read_data(path, rows=pool).t.tolist() == sorted(first + rest)
    assert fc.read_data(path, position=False).t.tolist() == sorted(first + rest)


@pytest.mark.parametrize(
    "times",
    [
        [6, 5, 4, 3, 2, 1],
        [4, 1, 7, 3, 9, 2, 5, 8, 6],
        [1, 2, 3, 5, 4, 6, 7, 8],
        [5, 6, 7, 8, 1, 2, 3, 4],
        [1, 2, 4, 5, 7, 8, 3, 6],
    ],
)
def test_one_record_out_of_order_is_sorted(save, times):
    assert fc.read_data(save(timed(times))).t.tolist() == sorted(times)


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("row", ["{k},{t},{c}", "{t},{c},{k}"])
@pytest.mark.parametrize(
    "labels", ["1 ctl 2", "ctl 1 2", "1 2 ctl", "1 ctl", "a 1 b", "1 none 2", "1 2 max"]
)
def test_words_and_numbers_label_curves_together(save, labels, row, delimiter):
    rows = [row.format(k=k, t=t, c=t + 4) for k in labels.split() for t in (1, 2, 3)]
    text = "\n".join([row.format(k="k", t="t", c="c"), *rows])
    path = save(text.replace(",", delimiter))
    curves = [(k, curve.value.tolist()) for k, curve in fc.read_curves(path, "k").items()]
    assert curves == [(k, [5, 6, 7]) for k in labels.split()]
    with pytest.raises(ValueError, match="--each 'k'"):
        fc.read_data(path)


def test_settings_totals_and_blanks_are_no_curves(save):
    path = save("size,30,4 / k,t,c / 1,1,1 / 1,2,2 / mean,1.5,1.5 / 2,1,3 / 2,2,4 / mean,1.5,3.5")
    assert list(fc.read_curves(path, "k")) == ["1", "2"]
    path = save("id,t,c / blank,0,0.1 / 1,1,1 / 2,2,2 / 3,3,3 / blank,0,0.2")
    assert fc.read_data(path).t.tolist() == [1, 2, 3]


def test_a_date_is_not_carried_past_midnight(save):
    path = save("Date,Time,c / 2024-05-30,22:00,1 / ,23:30,2 / ,01:00,3 / ,02:00,4")
    with pytest.raises(ValueError, match=r"line 4: .*add its date, or give --clock same-day"):
        fc.read_data(path, release="2024-05-30 0:00")
    assert fc.read_data(path, release="2024-05-30 0:00", clock="same-day").t[0] == 3600


def test_a_header_that_leaves_out_the_row_names(save):
    path = save('"time"\t"conc" / "1"\t10\t0.5 / "2"\t20\t0.7 / "3"\t30\t0.2')
    with pytest.raises(ValueError, match="--time and --value by number"):
        fc.read_data(path)
    assert fc.read_data(path, 2, 3).t.tolist() == [10, 20, 30]


def test_stacked_profiles_without_a_label(save):
    path = save("x,c / 1,3 / 2,2 / 3,1 / 1,6 / 2,5 / 3,4")
    with pytest.raises(ValueError, match=r"position starts again.*--rows 2-4.*--rows 2-7"):
        fc.read_data(path, at_time=5)
    assert fc.read_data(path, at_time=5, rows="2-7").x.tolist() == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize("labels", [["Mean A", "Mean B", "Mean C"], ["mean"] * 3])
def test_a_footer_of_several_means(save, labels):
    rows = [*(f"S{t},{t},1" for t in range(1, 5)), *(f"{label},2.5,9" for label in labels)]
    assert fc.read_data(save(" / ".join(["sample,t,c", *rows]))).value.tolist() == [1] * 4


def test_a_last_reading_that_equals_the_sum_of_the_others(save):
    assert fc.read_data(save("t,c / 0,0 / 30,1 / 60,4 / 90,5")).t.tolist() == [0, 30, 60, 90]
