"""Files with a structure of their own, and records with no times."""

import pytest
from paths import MEASURED

import fcdr_jax as fc
from fcdr_jax._files.data import table

RELEASE = "2024-06-14 10:00"
XLE, MON = ((MEASURED / name).read_text() for name in ("logger.xle", "diver.mon"))
PROFILE = """ Time: {0}

 Node  Depth  Head Moisture   K    C   Temp  Conc(1..NS) Sorb(1...NS)
        [L]   [L]    [-]   [L/T] [1/L]  [C]    [M/L*3]

   1    .00  -1.00  .350 .72E-03 .5E-03 20.0  .{1}E+00  .{1}E-01  .0E+00 .0E+00
   2  -1.00  -7.85  .334 .71E-03 .3E-02 20.0  .5-101  .1E+00  .0E+00 .0E+00
end
"""
SOLUTES = " Date:  1.10.   Time:  14: 6: 9\n Units: L = cm  , T = min , M = -\n\n" + "\n".join(
    map(PROFILE.format, (".000000", "90.0000"), "78")
)


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "data").write_bytes(text.encode(saved_as))
        return fc.read_data(tmp_path / "data", **options)

    return read


def test_solinst(read):
    data = read(XLE, release=RELEASE)
    assert data.t.tolist() == [0, 60, 120, 180, 240]
    assert data.value.tolist() == [310, 420, 770, 510, 350]
    saved = (
        XLE.replace("uS", "µS").replace("<ms>0", "<ms>25", 1).replace("<ch1>420</ch1>", "<ch1/>")
    )
    for encoding in ("cp1252", "utf-16"):
        data = read(saved, encoding, release=RELEASE)
        assert data.t.tolist() == pytest.approx([0.025, 120, 180, 240])
        assert data.value_label == "CONDUCTIVITY (µS/cm)"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<Body_xle>", '<!DOCTYPE a [<!ENTITY b "310">]><Body_xle>', "entities"),
        ("310", "&b;", "damaged"),
        ("</Body_xle>", "", "damaged"),
        ("Body_xle", "Workbook", "only XML"),
        ("<Data>", "<a>" * 99, "only XML"),
        ("Log", "Row", "no channels with readings"),
    ],
)
def test_xml_that_is_refused(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(XLE.replace(old, new), release=RELEASE)


@pytest.mark.parametrize("text", [XLE, MON, SOLUTES], ids=["xle", "mon", "hydrus"])
def test_the_limit_on_rows_holds_for_each(read, monkeypatch, text):
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match="more rows than the limit"):
        read(text, release=RELEASE)


def test_diver(read):
    for value in ("CONDUCTIVITY", 5, None):
        data = read(MON, value=value, release=RELEASE)
        assert data.value.tolist() == [0.31, 0.42, 0.77, 0.51, 0.35]
    whole = "[Channel 1]\n  Identification =LEVEL\n  Range =1750.000 cm\n" + MON.replace(
        "10.2110", ""
    )
    data = read(whole + "END OF DATA FILE\n", value="pressure", release=RELEASE)
    assert (data.t.tolist(), data.value_label) == ([0, 120, 180, 240], "PRESSURE (cm)")
    assert "too few or too many cells (line 17)" in " ".join(data.notes)


def test_hydrus(read):
    data = fc.read_data(MEASURED / "profile_blocks.out", position=True)
    assert data.t.tolist() == [10] * 6 + [20] * 6 + [40] * 6
    assert (data.x[:6].tolist(), data.value[-2]) == ([-10, -8, -6, -4, -2, 0], 0.7518)
    one = fc.read_data(MEASURED / "profile_blocks.out", value=4, at_time=5, rows="7-12")
    assert one.value.tolist() == data.value[:6].tolist()
    with pytest.raises(ValueError, match=r"'Conc 1'.*'Conc 2'.*--value"):
        read(SOLUTES)
    data = read(SOLUTES, value="Conc 1", time_unit="h")
    assert (data.t.tolist(), data.value.tolist()) == (
        [0, 0, 1.5, 1.5],
        [0.5e-101, 0.7, 0.5e-101, 0.8],
    )
    with pytest.raises(ValueError, match="line 19 has 10 cells"):
        read(SOLUTES.removesuffix(".0E+00\nend\n"), value="Conc 1")


def test_a_record_with_no_times(read):
    with pytest.raises(ValueError, match=r"no times.*--interval"):
        fc.read_data(MEASURED / "no_times.txt")
    data = fc.read_data(MEASURED / "no_times.txt", interval="30 s", time_unit="min")
    assert (data.t.tolist(), data.value[1]) == ([0, 0.5, 1, 1.5, 2], 0.31)
    data = read("Range 0 100\nconc\n1.5\nNA\n2.5\n", interval=2, release=-2)
    assert (data.t.tolist(), data.value.tolist(), data.value_label) == ([2, 6], [1.5, 2.5], "conc")
    assert read("0,5\n0,7\n", interval=1, decimal="comma").value.tolist() == [0.5, 0.7]
    stations = read("x,c\n1,5\n2,6\n1,7\n2,8\n", interval=3, position=True)
    assert (stations.t.tolist(), stations.value.tolist()) == ([0, 0, 3, 3], [5, 6, 7, 8])
    assert read("run,c\na,5\na,6\nb,7\nb,8\n", interval=3, where={"run": "b"}).t.tolist() == [0, 3]
    pooled = read("run,c\na,5\na,6\nb,7\nb,8\n", interval=3, where={"run": "*"})
    assert (pooled.t.tolist(), pooled.value.tolist()) == ([0, 0, 3, 3], [5, 7, 6, 8])
    assert read("x,c\n1,5\n2,6\n1,7\n2,8\n", interval=3, position=False).t.max() == 3
    late = read("conc\nNA\n1.5\n2.5\n", interval=2)
    assert (late.t.tolist(), late.value_label) == ([2, 4], "conc")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1\n2\n\n3\n4\n", {}, "break off after line 2"),
        ("1\n2\n", {"interval": 0}, "positive"),
        ("1\n2\n", {"interval": "5 cm"}, "takes a time like"),
        ("t,c\n1,2\n2,3\n", {"time": 1}, "in place of --time"),
        ("t,c\n1,2\n2,3\n", {}, "'t' holds several times"),
        ("run,c\na,5\na,6\na,7\nb,7\nb,8\nb,9\n", {}, "--each"),
        ("Vessel,c\nA,5\nB,6\nA,7\nB,7\nA,8\nB,9\n", {}, "--each"),
        ("c,ok\n5,y\n6,y\n7,n\n8,y\n", {"where": {"ok": "y"}}, "break off after line 3"),
        ("Record,c\n1,5\n2,6\n4,7\n", {}, "break off after line 3"),
        ("9:00,5\n9:10,6\n", {}, "holds several times"),
        ("0,5\n0,7\n", {}, "--decimal"),
    ],
)
def test_refusals_of_an_interval(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"interval": 1} | options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("core,age (d),w/c,5 mm,15 mm,25 mm\nA,0,0.4,9,4,1\nB,28,0.5,9,6,3", {}),
        (
            "core,Alter,w/c,5,15,25\nA,0,0.4,9,4,1\nB,28,0.5,9,6,3",
            {"time": "Alter", "position": True},
        ),
        ("5 mm,15 mm,25 mm\n9,4,1\n9,6,3", {"interval": 28}),
        ("core,5,15,25\nA,9,4,1\nB,9,6,3", {"interval": 28, "position": True}),
    ],
)
def test_depths_as_headings_with_a_profile_a_row(read, text, options):
    data = read(text, **options)
    assert (data.t.tolist(), data.x.tolist()) == ([0] * 3 + [28] * 3, [5, 15, 25] * 2)
    assert data.value.tolist() == [9, 4, 1, 9, 6, 3]


@pytest.mark.parametrize("top", ["core,5,15,25", "core,5 mm,15 mm,25 mm"])
def test_cores_of_one_age(read, tmp_path, top):
    text = f"{top}\nA,9,4,1\nB,9,6,3"
    with pytest.raises(ValueError, match="--at-time"):
        read(text)
    with pytest.raises(ValueError, match="--each"):
        read(text, at_time=28)
    curves = fc.read_curves(tmp_path / "data", 1, at_time=28)
    assert (curves["B"].x.tolist(), curves["B"].value.tolist()) == ([5, 15, 25], [9, 6, 3])
