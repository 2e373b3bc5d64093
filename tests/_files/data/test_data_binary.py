"""Measured data in workbooks and MATLAB files."""

import datetime
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xlwt
from scipy.io import savemat

from fcdr_jax._files.data import read_curves, read_data, table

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


@pytest.fixture
def hdf5_mat(tmp_path):
    def save(**variables):
        path = tmp_path / "new.mat"
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in variables.items():
                stored = np.atleast_2d(np.array(array, float)).T  # MATLAB stores by columns
                dataset = file.create_dataset(name, data=stored, compression="gzip")
                dataset.attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
        return path

    return save


def save_ods(path, rows):
    """Write the least that makes an OpenDocument sheet. Text that starts with PT is a duration."""

    def cell(value):
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value.startswith("PT"):
            return f'<table:table-cell office:value-type="time" office:time-value="{value}"/>'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')
    return path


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


def test_xls_and_ods(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), value in np.ndenumerate(np.array(ROWS, object)):
        sheet.write(row + 2, column + 1, value)
    book.save(tmp_path / "data.xls")
    assert_curve(read_data(tmp_path / "data.xls", time=2, rows="4-8"))
    assert_curve(read_data(save_ods(tmp_path / "data.ods", ROWS)))


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize("hours", [[2, 6, 22, 26, 30, 36], [50, 54], [12, 24 - 1e-9, 36, 48, 72]])
def test_a_stopwatch_keeps_its_days(tmp_path, epoch, hours):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row, hour in enumerate(hours, 1):
        book.active.cell(row, 1, hour / 24).number_format = "h:mm"
        book.active.cell(row, 2, 0.5)
    book.save(tmp_path / "data.xlsx")
    data = read_data(tmp_path / "data.xlsx", release="0:00", time_unit="h")
    assert data.t.tolist() == np.round(hours).tolist()


def test_a_stopwatch_on_its_second_day_looks_like_a_clock(workbook):
    path = workbook(data=[(datetime.datetime(1900, 1, 1, hour), 0.5) for hour in (2, 6)])
    with pytest.raises(ValueError, match="--release 1899-12-31 if they are a stopwatch"):
        read_data(path, release="0:00")
    assert read_data(path, release="1899-12-31", time_unit="h").t.tolist() == [26, 30]
    assert read_data(path, release="1:00", time_unit="h").t.tolist() == [1, 5]


def test_a_stopwatch_in_ods(tmp_path):
    rows = [(f"PT{hour:02}H00M00S", 0.5) for hour in (2, 22, 26, 50)]
    data = read_data(save_ods(tmp_path / "data.ods", rows), release="0:00", time_unit="h")
    assert data.t.tolist() == [2, 22, 26, 50]


def test_numbers_as_headings_and_labels(workbook):
    matrix = read_data(workbook(data=[("x", 0.5, 1.234), (1, 5, 6), (2, 7, 8)]))
    assert (matrix.t.tolist(), matrix.value.tolist()) == ([0.5, 0.5, 1.234, 1.234], [5, 7, 6, 8])
    rows = [("dose", "t", "c"), *((dose, t, t) for dose in (0.4, 10) for t in (1, 2))]
    assert list(read_curves(workbook(data=rows), "dose")) == ["0.4", "10"]


def test_a_stray_cell_far_away(workbook):
    path = workbook(data=ROWS)
    book = openpyxl.load_workbook(path)
    book.active["ZZ30000"] = "stray"
    book.save(path)
    with pytest.raises(ValueError, match="clear the cells out to ZZ30000"):
        read_data(path)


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


@pytest.mark.parametrize(
    "variables",
    [{"t": T, "c": VALUE}, {"run/t": T, "run/c": VALUE}, {"curve": np.array([T, VALUE]).T}],
)
def test_matlab_v73(hdf5_mat, variables):
    assert_curve(read_data(hdf5_mat(**variables)))


def test_matlab_profiles(mat, hdf5_mat):
    field = np.array([[1, 2, 3], [4, 5, 6]])
    for path in (mat(x=[7, 8], t=[1, 2, 4], C=field), hdf5_mat(x=[7, 8], t=[1, 2, 4], C=field.T)):
        data = read_data(path)
        assert (data.x.tolist(), data.value.tolist()) == ([7, 8] * 3, [1, 4, 2, 5, 3, 6])
    with pytest.raises(ValueError, match="square matrix"):
        read_data(mat(x=[7, 8], t=[1, 2], C=field[:, :2]))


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
        (b"\xd0\xcf\x11\xe0", "without a password"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data(tmp_path / "data")


def test_unpacked_size_is_limited(workbook, mat, hdf5_mat, monkeypatch):
    monkeypatch.setattr(table, "MAX_UNPACKED_BYTES", 2000)
    zeros = {"t": np.zeros(1000), "c": np.zeros(1000)}
    for path in (workbook(data=ROWS), mat(**zeros), hdf5_mat(**zeros)):
        with pytest.raises(ValueError, match="unpacks to more"):
            read_data(path)
