"""HDF5's user blocks, links, virtual and external arrays and filters, and netCDF's conventions."""

import gzip
import tarfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t
from input_helpers import predict, read, write
from numpy.testing import assert_allclose, assert_array_equal

from mpi_jobs import read_theta
from wgc_mpi.errors import InputError
from wgc_mpi.readers.formats.hdf5 import Hdf5Array
from wgc_mpi.schema import SECOND_RULES

X = np.arange(1.0, 13).reshape(6, 2) ** 2
Y = X @ [1, 2] + 0.5
NAN, FLOAT_FILL = np.nan, 9.969209968386869e36


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()


def save(name="data/in.h5", **members):
    with h5py.File(name, "w") as file:
        for key, member in members.items():
            if isinstance(member, h5py.VirtualLayout):
                file.create_virtual_dataset(key, member)
            else:
                file[key] = member
    return Path(name)


def assert_refused(path, message, **options):
    with pytest.raises(InputError, match=message) as refusal:
        read(path, **options)
    assert "corrupt" not in str(refusal.value)


@pytest.mark.parametrize("size", [512, 4096, 1 << 21])
@pytest.mark.parametrize("start", [b"", b'{"note": 1}', b"a,y\n1,2\n" * 64])
def test_a_user_block_may_have_any_size_and_text(wgc, size, start):
    with h5py.File(path := Path("in.h5"), "w", userblock_size=size) as file:
        file["X"], file["y"] = X, Y
    write(path, start + path.read_bytes()[len(start) :])
    assert_array_equal(read(write(Path("in.gz"), gzip.compress(path.read_bytes(), 1))).X, X)
    assert "in place" in wgc("train", path, "--l2", 0, "--out", "run").output
    assert_allclose(read_theta(Path("run")), [1, 2, 0.5], rtol=1e-5)


def test_a_tar_archive_is_no_user_block():
    with tarfile.open("in.tar", "w", format=tarfile.USTAR_FORMAT) as archive:
        archive.add(save(X=X, y=Y))
    assert_refused(Path("in.tar"), "a tar archive")


@pytest.mark.parametrize(
    ("links", "features"),
    [
        ({"X": h5py.SoftLink("/raw/a")}, None),
        ({"X": h5py.ExternalLink("other.h5", "g/a")}, None),
        ({"X": h5py.SoftLink("/far/a"), "far": h5py.ExternalLink("other.h5", "g")}, None),
        ({"far": h5py.ExternalLink("other.h5", "/")}, "far/g/a"),
        ({"new": h5py.SoftLink("/raw"), "raw/up": h5py.SoftLink("/")}, "new/a"),
        ({"data": h5py.SoftLink("/raw/a"), "features": h5py.SoftLink("/data")}, None),
        ({"lost": h5py.SoftLink("/gone"), "loop": h5py.SoftLink("/loop")}, "raw/a"),
    ],
)
def test_links_are_followed(links, features):
    save("data/other.h5", before=np.ones(99), **{"g/a": X})
    path = save(**{"raw/a": X, "raw/b": Y}, y=h5py.SoftLink("/raw/b"), **links)
    result = read(path, features=features)
    assert_array_equal(result.X, X)
    assert_array_equal(result.y, Y)


def test_each_hard_link_names_its_array():
    with h5py.File(path := save(a=X, b=Y), "r+") as file:
        file["X"], file["y"] = file["a"], file["b"]
    assert_array_equal(read(path).y, Y)


def test_an_array_in_another_file_is_not_read_in_place(wgc):
    save("data/other.h5", y=Y)
    with h5py.File("data/other.h5", "r+") as file:
        file["y"].attrs["scale_factor"] = 2.0
    path = save(X=X, y=h5py.ExternalLink("other.h5", "y"))
    assert "lies in other files" in wgc("train", path, "--l2", 0, "--out", "run").output
    assert_allclose(read_theta(Path("run")), [2, 4, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (h5py.SoftLink("/gone"), "'X' .* link to '/gone', which cannot be found"),
        (h5py.SoftLink("/X"), "leads in a circle"),
        (h5py.ExternalLink("gone.h5", "a"), "'a' in gone.h5, which cannot be found"),
        (h5py.ExternalLink("in.h5", "X"), "in in.h5, which (leads in a circle|cannot be found)"),
    ],
)
def test_a_broken_link_is_named(link, message):
    assert_refused(save(X=link, y=Y), message)


def halves(second="b.h5", key="X"):
    """A layout whose sources hold alternate rows."""
    save("data/a.h5", X=X[::2])
    save("data/b.h5", X=X[1::2])
    layout = h5py.VirtualLayout(X.shape, "f8")
    layout[::2] = h5py.VirtualSource("a.h5", "X", (3, 2))
    if second:
        layout[1::2] = h5py.VirtualSource(second, key, (3, 2))[:3]
    return layout


@pytest.mark.parametrize("second", ["b.h5", "/moved/away/b.h5", "data/b.h5"])
def test_a_virtual_arrays_sources_are_found_where_hdf5_looks(second):
    assert_array_equal(read(save(X=halves(second), y=Y)).X, X)


@pytest.mark.parametrize(
    ("second", "key", "message"),
    [
        ("gone.h5", "X", "draws on the file gone.h5, which cannot be found"),
        ("b.h5", "Z", "'Z' of data/b.h5, which is no array"),
        ("short.h5", "X", "short.h5, which has 4 values where 6 are mapped"),
        ("text.h5", "X", "text.h5, which is not an HDF5 file"),
        ("nested.h5", "X", "nested.h5, which draws on the file gone.h5"),
        ("link.h5", "X", "link.h5, which is a link to '/gone'"),
        (None, "X", "leaves 6 of its 12 values unmapped"),
    ],
)
def test_a_virtual_array_with_holes_is_refused(second, key, message):
    save("data/short.h5", X=X[:2])
    save("data/link.h5", X=h5py.SoftLink("/gone"))
    write(Path("data/text.h5"), "a,y\n")
    inner = h5py.VirtualLayout((3, 2), "f8")
    inner[:] = h5py.VirtualSource("gone.h5", "X", (3, 2))
    save("data/nested.h5", X=inner)
    assert_refused(save(X=halves(second, key), y=Y), message)


def test_a_virtual_array_that_draws_on_itself_is_refused():
    layout = h5py.VirtualLayout(Y.shape, "f8")
    layout[:] = h5py.VirtualSource(".", "y", Y.shape)
    assert_refused(save(X=X, y=layout), "'y' .* in a circle")


def test_unmapped_rows_that_are_filled_with_nan_are_missing():
    with h5py.File(path := save(y=Y), "r+") as file:
        file.create_virtual_dataset("X", halves(None), fillvalue=NAN)
    assert_array_equal(read(path, missing="drop").X, X[::2])


def test_sources_that_are_numbered_by_block():
    properties, space = (
        h5p.create(h5p.DATASET_CREATE),
        h5s.create_simple((0, 2), (h5s.UNLIMITED, 2)),
    )
    space.select_hyperslab((0, 0), (h5s.UNLIMITED, 1), (2, 1), (2, 2))
    properties.set_virtual(space, b"100%%-%b.h5", b"X", h5s.create_simple((2, 2)))
    with h5py.File(path := save(y=Y), "r+") as file:
        h5d.create(file.id, b"X", h5t.NATIVE_DOUBLE, space, properties)
    for number in range(3):
        save(f"data/100%-{number}.h5", X=X[2 * number : 2 * number + 2])
    assert_array_equal(read(path).X, X)


def test_a_source_that_goes_after_the_file_was_opened_is_missed():
    path, source = save(X=halves(), y=Y), Path("data/b.h5")
    array = Hdf5Array(path, "X", X.dtype, X.shape, frozenset([source]))
    source.unlink()
    with pytest.raises(InputError, match=r"cannot read data/b\.h5"):
        array[:]


def test_external_storage_must_be_whole():
    with h5py.File(path := save(y=Y), "r+") as file:
        places = [("a.bin", 8, 32), ("b.bin", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("X", X.shape, "f8", external=places)
    write(Path("a.bin"), bytes(8) + X[:2].tobytes())
    assert_refused(path, "stored in b.bin, which cannot be found")
    X[2:5].tofile("b.bin")
    assert_refused(path, "needs 64 bytes of b.bin, which has 48")
    X[2:].tofile("b.bin")
    assert_array_equal(read(path).X, X)


@pytest.mark.parametrize(("code", "name"), [(32015, "Zstandard"), (40000, "unnamed")])
def test_a_filter_that_is_not_installed_is_named(code, name):
    if h5py.h5z.filter_avail(code):
        pytest.skip("the filter is installed")
    with h5py.File(path := save(y=Y), "r+") as file:
        options = {"chunks": X.shape, "compression": code, "allow_unknown_filter": True}
        file.create_dataset("X", X.shape, "f8", **options).id.write_direct_chunk((0, 0), b"packed")
    assert_refused(path, rf"filter {code} \({name}\), which is not installed")


@pytest.mark.parametrize("way", ["virtual", "link"])
def test_a_source_that_the_program_holds_open_is_named_as_the_cause(way):
    source, layout = save("data/source.h5", X=X), h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "X", X.shape)
    path = save(X=layout if way == "virtual" else h5py.ExternalLink("source.h5", "X"), y=Y)
    with h5py.File(source, "r"):
        try:  # Older releases of HDF5 can read it all the same.
            assert_array_equal(read(path).X, X)
        except InputError as refusal:
            assert "holds open; close that file first" in str(refusal)
    assert_array_equal(read(path).X, X)


def test_anndata_is_named_unless_its_arrays_will_do():
    notes = {"obs/age": Y, "var/_index": [b"g", b"h"]}
    assert_refused(save(X=X, **notes), "is an AnnData file")
    assert_array_equal(read(save(X=X, **notes), target="obs/age").y, Y)
    sparse = {"X/data": [1.0], "X/indices": [0], "X/indptr": [0, *[1] * 6]}
    assert_refused(save(**sparse, **notes), "is an AnnData file", target="obs/age")


def save_netcdf(**variables):
    with h5py.File(path := Path("in.nc"), "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        for key, (values, attributes) in variables.items():
            file[key] = values
            file[key].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        (">i2", [2, -4, 6], {"scale_factor": [0.25], "add_offset": 10.0}, [10.5, 9, 11.5]),
        ("i2", [2, -4, 6], {"scale_factor": np.float32(0.5), "_FillValue": -4}, [1, NAN, 3]),
        ("i4", [1, 2, 3], {"missing_value": [1, 3]}, [NAN, 2, NAN]),
        ("f4", [1, -999.9, 3], {"missing_value": -999.9}, [1, NAN, 3]),
        ("f8", [1, -9, 3], {"missing_value": "-9"}, [1, NAN, 3]),
        ("f8", [1, -9, 3], {"missing_value": "NA", "_FillValue": NAN}, [1, -9, 3]),
        ("i2", [1, 5, 9], {"valid_range": [2, 5], "scale_factor": 2.0}, [NAN, 10, NAN]),
        ("i2", [1, 5, 9], {"valid_range": [1.5, 10.5], "scale_factor": 2.0}, [2, 10, NAN]),
        ("f4", [0.1, 0.2, 0.3], {"valid_max": 0.1}, [np.float32(0.1), NAN, NAN]),
        ("f8", [1, 5, 9], {"valid_min": 5}, [NAN, 5, 9]),
        ("i1", [1, -2, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 254, NAN]),
        (">i2", [1, -9, -2], {"_Unsigned": b"true", "valid_range": [0, -6]}, [1, 65527, NAN]),
        ("u1", [1, 2, 255], {"_Unsigned": "false"}, [1, 2, -1]),
        ("f4", [1, FLOAT_FILL, 3], {}, [1, NAN, 3]),
        ("f8", [1, FLOAT_FILL, 3], {"missing_value": 3}, [1, NAN, NAN]),
        ("i8", [1, 2 - 2**63, 3], {}, [1, NAN, 3]),
        ("i2", [1, -32767, 3], {}, [1, NAN, 3]),
        ("i2", [1, -32767, 3], {"_FillValue": 3}, [1, -32767, NAN]),
        ("u1", [1, 255, 3], {}, [1, 255, 3]),
    ],
)
def test_netcdfs_attributes_say_what_numbers_mean(dtype, stored, attributes, meant):
    path = save_netcdf(X=(np.array([stored], dtype), attributes), y=([0, 1, 2], {}))
    result, kept = read(path, missing="drop", transpose=True), ~np.isnan(meant)
    assert_array_equal(result.X.ravel(), np.array(meant)[kept])
    assert_array_equal(result.y, np.flatnonzero(kept))


def test_plain_hdf5_has_no_default_fill():
    assert_array_equal(read(save(X=np.int16([1, -32767]), y=[0, 1])).X, [[1], [-32767]])


def test_a_scale_must_be_one_number():
    path = save_netcdf(X=(X, {"scale_factor": [1, 2]}), y=(Y, {}))
    assert_refused(path, "its scale_factor is not one number")


def test_a_dimension_is_no_variable():
    bare = {"NAME": np.bytes_("This is a netCDF dimension but not a netCDF variable.     6")}
    assert_refused(save_netcdf(X=(X, {}), y=(0 * Y, bare), z=(Y, {})), "name the array of targets")
    assert_array_equal(read(save_netcdf(X=(X, {}), y=(0 * Y, bare), _nc4_non_coord_y=(Y, {}))).y, Y)


def test_a_model_of_earlier_rules_takes_packed_numbers_as_it_was_trained():
    path = save_netcdf(X=(X, {"scale_factor": 0.5}), y=(Y, {}))
    schema = read(path).schema
    assert_array_equal(predict(schema, path).X, X / 2)
    assert_array_equal(predict(replace(schema, rules=SECOND_RULES), path).X, X)


@pytest.mark.parametrize("is_prepared", [False, True])
def test_every_role_is_unpacked(wgc, is_prepared):
    stored = np.random.default_rng(0).integers(1, 999, (40, 5), dtype="i2")
    stored[range(5), range(5)] = -1
    attributes = {"scale_factor": 0.01, "add_offset": 3.0, "_FillValue": np.int16(-1)}
    columns = {"X": stored[:, :2], "y": stored[:, 2], "w": stored[:, 3], "o": stored[:, 4]}
    path = save_netcdf(**{key: (values, attributes) for key, values in columns.items()})
    source = (path, "--weights", "w", "--offset", "o", "--missing", "drop")
    if is_prepared:
        wgc("prepare", *source, "--out", "set")
    job = wgc("train", *(["set"] if is_prepared else source), "--l2", 0, "--out", "run")
    assert is_prepared or "in place" in job.output
    a, b, y, w, o = (stored[5:] / 100 + 3).T
    rows = np.column_stack([a, b, np.ones(35)]) * np.sqrt(w)[:, None]
    expected = np.linalg.lstsq(rows, (y - o) * np.sqrt(w), rcond=None)[0]
    assert_allclose(read_theta(Path("run")), expected, rtol=1e-5)
