"""Dates and clock times become times since the release."""

import datetime

import pytest

from fcdr_jax._files.data import read_data


@pytest.fixture
def read(tmp_path):
    def read(times, header="time,conc", delimiter=",", **options):
        rows = [f"{time}{delimiter}{i}.5" for i, time in enumerate(times)]
        path = tmp_path / "data.csv"
        path.write_text("\n".join([header, *rows]))
        return read_data(path, **options)

    return read


@pytest.mark.parametrize(
    ("times", "release", "minutes"),
    [
        (["09:50", "10:00", "10:30:30"], "10:00", [-10, 0, 30.5]),
        (["11:30 AM", "12:00 PM", "1:15 pm"], datetime.time(11), [30, 60, 135]),
        (["23:50", "00:10", "01:00"], "23:00", [50, 70, 120]),
        (["00:10", "01:00"], "23:00", [70, 120]),
        (["23:50", "00:20"], "00:10", [-20, 10]),
        (["19:00", "02:00", "08:00"], "06:00", [780, 1200, 1560]),
        (["0:30:00", "25:00:00"], "0:00", [30, 1500]),
        (["2024-02-28 23:00", "2024-03-01"], datetime.datetime(2024, 2, 28, 22), [60, 1560]),
        (["2024-02-28T10:00:00", "2024-02-28T11:00:00"], "09:00", [60, 120]),
        (["12/01/2024 23:00", "13/01/2024 01:00"], "2024-01-12 23:00", [0, 120]),
        (["01/12/2024 23:00", "01/13/2024 01:00"], "01/12/2024 23:00", [0, 120]),
        (["01.02.2024 10:00", "02.02.2024 10:00"], "2024-02-01 10:00", [0, 1440]),
        (["1-Feb-2024 10:00", "Feb 2 2024 10:00"], "2024-02-01 10:00", [0, 1440]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], "2024-03-31 00:00Z", [30, 90]),
    ],
)
def test_times_since_release(read, times, release, minutes):
    data = read(times, release=release, time_unit="min")
    assert data.t.tolist() == minutes
    assert data.time_label == "time since release (min)"


@pytest.mark.parametrize(
    ("header", "delimiter", "times"),
    [
        ("Date,Time,conc", ",", ["2024-05-30,23:00", ",23:30", "2024-05-31,01:00"]),
        ("timestamp conc", " ", ["2024-05-30 23:00", "2024-05-30 23:30", "2024-05-31 01:00"]),
        ("Date Time conc", " ", ["5/30/24 11:00 PM", "5/30/24 11:30 PM", "5/31/24 1:00 AM"]),
    ],
)
def test_date_and_clock_in_two_columns(read, header, delimiter, times):
    data = read(times, header, delimiter, release="2024-05-30 23:00")
    assert data.t.tolist() == [0, 1800, 7200]
    assert data.value_label == "conc"


@pytest.mark.parametrize(
    ("times", "release", "flag", "options", "hours"),
    [
        (["10:00", "11:00"], None, "--release", {"release": "9:00"}, [1, 2]),
        (
            ["01/02/2024", "01/03/2024"],
            "2024-01-02",
            "--date-order",
            {"date_order": "mdy"},
            [0, 24],
        ),
        (["11:00", "10:00"], "9:00", "--clock", {"clock": "same-day"}, [1, 2]),
        (["11:00", "10:00"], "9:00", "--clock", {"clock": "next-day"}, [2, 25]),
        (["2024-01-02", "2024-01-03"], "0:00", "its date", {"release": "2024-01-02"}, [0, 24]),
    ],
)
def test_ambiguous_times(read, times, release, flag, options, hours):
    with pytest.raises(ValueError, match=flag):
        read(times, release=release)
    assert read(times, **{"release": release, **options}, time_unit="h").t.tolist() == hours


def test_each_station_passes_midnight_on_its_own(read):
    times = ["1,23:00", "1,01:00", "2,23:30", "2,02:00"]
    data = read(times, "x,time,conc", position=True, release="23:00", time_unit="h")
    assert data.t.tolist() == [0, 0.5, 2, 3]


def test_elapsed_times_are_shifted_and_converted(read):
    data = read([30, 90], "time_min,conc", release=60, time_unit="h")
    assert (data.t.tolist(), data.time_label) == ([-0.5, 0.5], "time (h)")
    with pytest.raises(ValueError, match="no unit"):
        read([30, 90], time_unit="h")


def test_a_release_chooses_the_clock_over_elapsed_time(read):
    times, header = ["10:00,0", "10:01,1"], "clock,elapsed,conc"
    assert read(times, header).t.tolist() == [0, 1]
    assert read(times, header, release="9:59").t.tolist() == [60, 120]
