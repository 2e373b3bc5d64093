"""A guess about a file stands only if the table's structure agrees."""

import re

import numpy as np
import pytest
from messy_tables import messy_table
from paths import MEASURED

import fcdr_jax as fc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return fc.read_data(tmp_path / "data.csv", **options)

    return read


def test_a_messy_table_gives_its_known_values_or_a_refusal_with_a_remedy(tmp_path):
    path, refusals = tmp_path / "data.csv", []
    for seed in range(600):
        table = messy_table(seed)
        path.write_text(table.text, encoding="utf-8")
        try:
            data = fc.read_data(path, **table.options)
        except ValueError as error:
            refusals.append(str(error))
            continue
        assert [data.t.tolist(), data.value.tolist()] == [list(table.t), list(table.value)], seed
    assert len(refusals) < 170
    assert all(re.search(r"--[a-z]|remove it", message) for message in refusals)


def test_settings_above_a_table_are_no_header(read):
    data = fc.read_data(MEASURED / "preamble_swap.dat")
    assert (data.t.tolist(), data.value[2]) == (np.arange(1, 5, 0.5).tolist(), 6.5)
    rising = "1,22 / 2,31 / 4,42 / 8,56"
    assert read(f"Mode,time /  / Stunde,Wert / {rising}").value_label == "Wert"
    with pytest.raises(ValueError, match=r"no header.*by number.*1 'Mode' \[1 \| 2 \| 4\]"):
        read(f"Mode,time /  / {rising}")
    assert read(f"Mode,time /  / {rising}", time=1, value=2).t.tolist() == [1, 2, 4, 8]
    assert read(f"released,time / {rising}").t.tolist() == [22, 31, 42, 56]
    with pytest.raises(ValueError, match="could also be column 3"):
        read("Instrument;conc meter / 9:00;12.1;5 / 9:10;12.3;8", release="9:00")
    assert read("Operator,unknown / 1,12.1,5 / 2,12.3,8", time=1, value=3).value.tolist() == [5, 8]


def test_times_move_as_times_do(read):
    rows = " / ".join(f"{a},{b}" for a, b in zip([2, 3, 6, 9, 7, 4, 1], range(7), strict=True))
    with pytest.raises(ValueError, match=r"rises and falls.*--time"):
        read(f"travel time,c / {rows}")
    assert len(read(f"travel time,c / {rows}", time=1).t) == 7
    with pytest.raises(ValueError, match="--interval"):
        read("0.1,0.2 / 0.9,0.4 / 2.1,1.1 / 1.2,1.9 / 0.5,1.0 / 0.2,0.3")
    with pytest.raises(ValueError, match=r"never changes.*--interval"):
        read("0,10 / 0,31 / 0,45")
    assert read("4,16 / 1,1 / 6,36 / 3,9 / 2,4 / 5,25").value.tolist() == [1, 4, 9, 16, 25, 36]
    with pytest.raises(ValueError, match="choose with --time"):
        read("Wert,Stunde / 22,0 / 31,5 / 42,10 / 56,15 / 60,20")


def test_a_column_that_only_sounds_like_a_time_is_passed_over():
    path = MEASURED / "sonde_fraction.csv"
    with pytest.raises(ValueError, match="--release"):
        fc.read_data(path)
    assert fc.read_data(path, release="10:00").t.tolist() == list(range(0, 90, 15))
    for time in (None, 1):
        data = fc.read_data(MEASURED / "slash_units.csv", time)
        assert (data.t[-1], data.value[-1], data.value_label) == (300, 40.1, "CO2 / ppm")


def test_a_counter_is_no_reading(read):
    with pytest.raises(ValueError, match="counts the rows"):
        read("t,Scan,temp / 0,7,12.1 / 5,8,12.9 / 10,9,13.5 / 15,10,13.0 / 20,11,12.2")


def test_summer_time_shows_against_the_files_own_seconds():
    path, release = MEASURED / "summer_time.csv", "31.03.2024 01:00"
    with pytest.raises(ValueError, match=r"line 5: .*'Seconds'.*--time 'Seconds'"):
        fc.read_data(path, release=release)
    assert fc.read_data(path).t[-1] == fc.read_data(path, "Seconds").t[-1] == 6000
    assert fc.read_data(path, "Date and Time", release=release).t[-1] == 9600


@pytest.mark.parametrize(
    ("clock", "elapsed", "release"),
    [
        ("9:00:00 9:00:00 9:00:01 9:00:01 9:00:02", "0 0.5 0 0.5 0", None),
        ("9:00 9:00 9:00 9:01 9:01", "0 20 40 60 80", "9:00"),
        ("9:00 9:10 9:20 9:50 10:00", "0 10 20 30 40", None),
    ],
    ids=["fractions of a second", "seconds cut off", "a paused stopwatch"],
)
def test_clocks_that_disagree(read, clock, elapsed, release):
    rows = [
        f"{a},{b},{i}" for i, (a, b) in enumerate(zip(clock.split(), elapsed.split(), strict=True))
    ]
    with pytest.raises(ValueError, match="does not step as"):
        read(" / ".join(["clock,elapsed,c", *rows]), release=release)


@pytest.mark.parametrize(
    ("clock", "elapsed"),
    [
        ("9:00 9:32 10:03 11:00 13:05", "0 0.5 1 2 4"),
        ("9:00 10:00 11:00 9:00 9:00", "0 1 2 24 48"),
        ("9:00 9:00 9:00 9:01 9:01", "0 20 40 60 80"),
        ("9:00:00 9:00:10 9:00:20 9:00:30 9:00:40", "0 0.17 0.33 0.5 0.67"),
        ("2024-05-07 2024-05-07 2024-05-07 2024-05-09 2024-05-09", "0 1 2 3 4"),
    ],
    ids=["nominal times", "several days", "a coarse clock", "rounded minutes", "days of analysis"],
)
def test_clocks_that_agree_well_enough(read, clock, elapsed):
    rows = [
        f"{a},{b},{i}" for i, (a, b) in enumerate(zip(clock.split(), elapsed.split(), strict=True))
    ]
    data = read(" / ".join(["clock,elapsed,c", *rows]))
    assert data.t.tolist() == list(map(float, elapsed.split()))


def test_a_unit_that_changes(read):
    path = MEASURED / "auto_range.csv"
    for value in (None, "Value"):
        with pytest.raises(ValueError, match=r"unit in 'Unit' changes \(µS/cm, mS/cm\)"):
            fc.read_data(path, value=value)
    assert fc.read_data(path, where={"Unit": "mS/cm"}).value.tolist() == [2.61, 2.95, 2.32]
    for text in ("t,U, / 1,850,mV / 2,1.2,V / 3,1.4,V", "t,,c / 15,min,1 / 30,min,2 / 45,h,3"):
        with pytest.raises(ValueError, match="changes"):
            read(text)
    of_another = read("t,conc,EC,unit / 1,5,1930,µS/cm / 2,6,2.61,mS/cm")
    assert of_another.value.tolist() == [5, 6]


def test_a_quoted_line_break_loses_no_row():
    data = fc.read_data(MEASURED / "note_linebreak.csv", release="2024-06-14 10:00")
    assert (data.t.tolist(), data.value[0]) == ([30, 90, 150, 210, 270], 0.1)


def test_an_exact_start_is_skipped_with_a_note():
    data = fc.read_data(MEASURED / "zero_sigma.csv", sigma="SE")
    assert data.t.tolist() == [10, 20, 30, 40]
    assert data.notes[-1] == "skipped 1 row at t = 0 with 0 in 'SE' (line 2)"


@pytest.mark.parametrize(
    "text",
    [
        "Time (h),Bromide,Temp 10 cm,Temp 20 cm / 1,5,12,11 / 2,6,13,11 / 4,9,14,12",
        "Sample ID:,Conc (mg/L),Time (min) / S1,5,1 / S2,6,2 / S3,9,4",
        "Flask:,Conc,Time / A,5,1 / B,6,2 / C,9,4",
        ",time,conc / 3,1,5 / 7,2,6 / 8,4,9",
        '"","Stunde","Wert" / "1",1,5 / "2",2,6 / "3",4,9',
        "conc,time /  / 5,1 / 6,2 / 9,4",
        "stamp,PV,c / 2024-05-07 9:00,1,5 / 2024-05-07 9:20,2,6 / 2024-05-07 19:00,4,9",
        "day,clock,c / 1,9:00,5 / 2,10:30,6 / 4,8:15,9",
        "time (h),clock,c / 1,11:30,5 / 2,12:30,6 / 4,2:30,9",
        "time (h),injected,c / 1,2024-05-07 9:00,5 / 2,2024-05-07 9:12,6 / 4,2024-05-07 9:24,9",
        "t,c,found / 1,5,ND / 2,6,D / 4,9,D",
        "t,c,Geologic unit / 1,5,sand / 2,6,clay / 4,9,clay",
        "t,c,unit / 1,5,ug/L / 2,6,µg/L / 4,9,ppb",
    ],
)
def test_sound_tables_that_the_rule_must_let_pass(read, text):
    data = read(text)
    assert (data.t.tolist(), data.value.tolist()) == ([1, 2, 4], [5, 6, 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time,254,280,Temp / 1,5,3,12 / 2,6,4,13 / 4,9,5,12", "could be"),
        ("Time (h),Core,conc / 24,1,5 / 24,2,6 / 24,3,9", "never changes"),
        ("Volumen,Bromid / 0,1,25 / 1,2,50", "commas were also inside numbers"),
        ("clock,Retention time,c / 9:00,3.11,5 / 9:10,3.25,6 / 11:20,3.27,9", "does not step"),
    ],
)
def test_tables_that_only_look_sound(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_what_is_no_clock_has_no_say(read):
    text = "clock,Retention time,c / 9:00,3.11,5 / 9:10,3.12,6 / 11:20,3.13,9"
    assert read(text, release="9:00").t.tolist() == [0, 600, 8400]
    assert read("time,conc / 24,5 / 24,6 / 24,9").t.tolist() == [24] * 3
    assert read("time,Cl 10 cm,Cl 20 cm / 1,5,3").value.tolist() == [5, 3]
