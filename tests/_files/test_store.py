"""Sweeps in a store, which outlive a crash."""

import json
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from paths import TESTS
from references import decay

import fcdr_jax as fc
from fcdr_jax._command.main import main
from fcdr_jax._files.store import creation, disk
from fcdr_jax._files.store.chunks import Chunked
from fcdr_jax._sweep import partition

RELEASED = TESTS / "released" / "2f93b83"
ORDERS = np.linspace(0.3, 1, 11)


def sine(order, height=1.0):
    return fc.Problem(order=order, initial=lambda x: height * jnp.sin(jnp.pi * x))


def store(path, make=sine, orders=ORDERS, nt=16, reduce=lambda s: {"peak": s.u[-1].max()}):
    return fc.sweep_to_zarr(path, make, orders, 16, nt, fc.Radau(), reduce=reduce, chunk=4)


@pytest.mark.core
def test_a_full_disk_keeps_finished_chunks_and_another_sweep_is_refused(tmp_path, monkeypatch):
    path, write, writes = tmp_path / "s.zarr", Chunked.write, []

    def until_full(chunked, members, values):
        writes.append(chunked.array.basename)
        if writes.count("status") == 2:
            raise OSError(28, "No space left on device")
        write(chunked, members, values)

    with monkeypatch.context() as patch:
        patch.setattr(Chunked, "write", until_full)
        with pytest.raises(OSError, match=r"No space.*resume"):
            store(path)
    assert xarray.open_zarr(path).status.values.tolist() == [0] * 4 + [-1] * 7
    assert (store(path), store(path)) == (7, 0)
    done = xarray.open_zarr(path)
    np.testing.assert_allclose(done.peak, [decay(order, 1.0) for order in ORDERS], atol=1e-5)
    np.testing.assert_array_equal(done.param, ORDERS)

    for change in (
        {"make": lambda order: sine(order, 1.000001)},
        {"orders": ORDERS[::-1]},
        {"nt": 17},
        {"reduce": lambda s: {"peak": s.u[-1].min()}},
    ):
        with pytest.raises(ValueError, match="another problem"):
            store(path, **change)
    with pytest.raises(ValueError, match="not a sweep store"):
        store(tmp_path)


def forget(path, members):
    zarr.open_group(path, mode="r+")["status"][members] = -1


def test_a_released_store_resumes_to_the_released_numbers(tmp_path, capsys):
    path = shutil.copytree(RELEASED / "unfinished.zarr", tmp_path / "s.zarr")
    text = (RELEASED / "problem.toml").read_text()

    def resume(text):
        (tmp_path / "p.toml").write_text(text)
        options = "--vary order=0.2:0.9:6 --vary height=1,3 --ts 0.5,1 --chunk 4 --json"
        return main(["sweep", str(tmp_path / "p.toml"), *options.split(), "--out", str(path)])

    assert resume(text.replace("0.4", "0.5")) == 1
    assert "the attribute problem differs" in capsys.readouterr().err
    assert resume("# A comment changes nothing.\n" + text) == 0
    assert json.loads(capsys.readouterr().out)["solved_now"] == 8
    resumed, finished = (xarray.open_zarr(p) for p in (path, RELEASED / "finished.zarr"))
    xarray.testing.assert_allclose(resumed, finished, rtol=1e-11, atol=1e-13)


def heights(path, height, values, **options):
    """Store u(x, 0) = height(value) sin πx, two members a chunk."""
    return fc.sweep_to_zarr(path, lambda v: sine(0.5, height(v)), values, 8, 2, chunk=2, **options)


def test_a_store_is_known_by_its_numbers_and_not_by_its_program(tmp_path):
    path, values = tmp_path / "s.zarr", np.array([np.nan, np.nan, 0, 0, 1e-30, 1, 2, 3])
    assert heights(path, lambda v: v, values) == 8
    forget(path, slice(6, 8))
    for other in (
        lambda v: 1.000001 * v,  # the first two chunks are the same
        lambda v: jnp.where(v < 1, 2 * v, v),  # only the member of size 1e-30 differs
        jnp.nan_to_num,  # only the failed members differ
    ):
        with pytest.raises(ValueError, match=r"another problem.*member \d now gives another"):
            heights(path, other, values)
    assert heights(path, lambda v: (v / 3) * 3 * (1 + 1e-14), values) == 2

    forget(path, slice(None))
    assert heights(path, lambda v: 2 * v, values) == 8
    np.testing.assert_allclose(xarray.open_zarr(path).u[:, 0, 4], 2 * values)


def test_the_same_program_with_other_numbers_is_refused(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(4.0)
    heights(path, lambda v: v, values)
    zarr.open_group(path, mode="r+")["u"][3] *= 1.000001  # as another solver would have written
    with pytest.raises(ValueError, match="member 3 now gives another u"):
        heights(path, lambda v: v, values)


def test_a_long_store_is_compared_at_the_extremes_and_between(tmp_path):
    path, values = tmp_path / "s.zarr", np.random.default_rng(0).permutation(80) + 1.0
    options = {"reduce": lambda s: s.u[0, 4]}
    heights(path, lambda v: v, values, **options)
    for touched in ([1], [80], values[30:40]):
        with pytest.raises(ValueError, match="another problem"):
            heights(path, lambda v, at=touched: v + (v == np.array(at)).any(), values, **options)


def test_float32_resumes_within_its_own_rounding(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(1.0, 5.0)
    with jax.enable_x64(False):
        heights(path, lambda v: v, values)
        forget(path, slice(2, 4))
        with pytest.raises(ValueError, match="another problem"):
            heights(path, lambda v: 1.001 * v, values)
        assert heights(path, lambda v: 1.000001 * v, values) == 2
    with pytest.raises(ValueError, match=r"float32.*not float64"):
        heights(path, lambda v: v, values)


def chunk_file(path, name, index):
    top = path / name / "c" / index
    return next(filter(Path.is_file, [top, *top.rglob("*")]))


DAMAGE = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-3]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "one bit": lambda file: file.write_bytes(
        bytes(byte ^ (k == file.stat().st_size - 7) for k, byte in enumerate(file.read_bytes()))
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("name", "index", "lost"), [("u", "1", 2), ("status", "2", 1), ("param", "0", 0)]
)
def test_what_a_crash_lost_is_solved_again(tmp_path, damage, name, index, lost):
    path, values = tmp_path / "s.zarr", np.arange(1.0, 6.0)
    heights(path, lambda v: v, values)
    whole = xarray.load_dataset(path, engine="zarr")
    DAMAGE[damage](chunk_file(path, name, index))
    assert heights(path, lambda v: v, values) == lost
    xarray.testing.assert_identical(fc.read_result(path), whole)


def test_lost_values_are_not_read_as_solved_and_a_refused_sweep_mends_nothing(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(1.0, 6.0)
    heights(path, lambda v: v, values)
    chunk_file(path, "u", "1").unlink()
    chunk_file(path, "param", "0").write_bytes(b"")
    with pytest.raises(ValueError, match="another problem"):
        heights(path, lambda v: v, values + 1)
    assert heights(path, lambda v: v, values) == 2
    chunk_file(path, "u", "0").unlink()
    with pytest.warns(fc.AccuracyWarning, match="2 of the 5 members"):
        assert fc.read_result(path).status.values.tolist() == [-1, -1, 0, 0, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="it names files through /proc")
def test_values_are_on_the_disk_before_their_status_is_written(tmp_path, monkeypatch):
    path, events, replace = tmp_path / "s.zarr", [], Path.replace
    monkeypatch.setattr(
        os, "fsync", lambda fd: events.append(Path(f"/proc/self/fd/{fd}").resolve())
    )
    monkeypatch.setattr(Path, "replace", lambda a, b: (events.append(str(b)), replace(a, b))[1])
    heights(path, lambda v: v, np.arange(4.0))
    for index in "01":
        before = events[: events.index(str(chunk_file(path, "status", index)))]
        for name in ("t", "x", "u", "cell_peclet"):
            file = chunk_file(path, name, index)
            assert {file, file.parent, path / name} <= set(before[before.index(str(file)) :])


def test_a_second_writer_is_refused(tmp_path):
    path, values = tmp_path / "s.zarr", np.arange(4.0)
    heights(path, lambda v: v, values)
    with disk.only_writer(path), pytest.raises(ValueError, match="another sweep is writing"):
        heights(path, lambda v: v, values)
    assert heights(path, lambda v: v, values) == 0


def test_a_random_key_and_the_data_of_a_callback_are_known_by_their_effect(tmp_path):
    def drawn(seed):
        key = jax.random.key(seed)
        return lambda v: v + jax.random.uniform(key)

    def looked_up(table):
        blank = jax.ShapeDtypeStruct((), float)
        return lambda v: jax.pure_callback(
            lambda v: table[np.asarray(v, int)], blank, v, vmap_method="expand_dims"
        )

    values = np.arange(4.0)
    for name, make, same, other in (("a", drawn, 0, 1), ("b", looked_up, values, values**2)):
        path = tmp_path / f"{name}.zarr"
        assert [heights(path, make(same), values) for _ in range(2)] == [4, 0]
        with pytest.raises(ValueError, match="another problem"):
            heights(path, make(other), values)


def test_chunks_are_bounded_and_other_hardware_solves_only_what_is_missing(tmp_path, monkeypatch):
    path, values = tmp_path / "s.zarr", np.arange(1.0, 41.0)

    def on_cores(cores):
        monkeypatch.setattr(partition, "core_count", lambda: cores)
        return fc.sweep_to_zarr(path, lambda v: sine(0.5, v), values, 8, 2)

    monkeypatch.setattr(creation, "MOST_CHUNK_BYTES", 2000)
    assert on_cores(40) == 40
    assert zarr.open_group(path)["u"].chunks == (6, 3, 9)  # of 324 bytes a member
    forget(path, slice(4, 9))
    forget(path, slice(39, 40))
    assert on_cores(3) == 6
    np.testing.assert_allclose(fc.read_result(path).u[:, 0, 4], values)


def test_names_that_differ_by_case_are_refused_where_they_would_share_a_folder(
    tmp_path, monkeypatch
):
    params = {"T": np.arange(2.0)}
    monkeypatch.setattr(disk, "ignores_case", lambda folder: True)
    with pytest.raises(ValueError, match="cannot hold both T and t"):
        heights(tmp_path / "s.zarr", lambda member: member["T"], params)
    assert list(tmp_path.iterdir()) == []
