import json

import numpy as np
import pytest
import zarr

from gadray.store import arrays
from gadray.store.files import Files
from gadray.store.plain_arrays import read_single_chunk


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i8", "u1"])
@pytest.mark.parametrize(
    ("shape", "split"), [((5,), False), ((1003,), False), ((37, 3, 5), False), ((37, 3, 5), True), ((1, 2, 900), True)]
)
def test_zarr_reads_what_is_written_without_it(tmp_path, monkeypatch, shape, split, dtype):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 200)  # Several chunks and shards, with the last ones incomplete.
    monkeypatch.setattr(arrays, "_SHARD_BYTES", 1300)
    values = np.asfortranarray(np.random.default_rng(0).uniform(0, 200, shape).astype(dtype))
    arrays.write_array(Files(str(tmp_path)), "a", values, list("xyz")[: len(shape)], split_second_axis=split)
    written = zarr.open_array(tmp_path / "a", mode="r")
    np.testing.assert_array_equal(written[...], values)
    np.testing.assert_array_equal(written[-1], values[-1])


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8", "u2"])
@pytest.mark.parametrize(("shape", "split"), [((0,), False), ((5, 2), False), ((9000, 3, 50), False), ((9, 3), True)])
def test_the_metadata_is_what_zarr_would_write(tmp_path, shape, split, dtype):
    names, attributes = list("xyz")[: len(shape)], {"stops": [1, 2.5], "name": "患者"}
    ours = arrays.create_array(
        Files(str(tmp_path)), "ours", shape, dtype, names, split_second_axis=split, attributes=attributes
    )
    zarr.create_array(
        tmp_path / "theirs",
        shape=shape,
        dtype=dtype,
        chunks=ours.chunks,
        shards=ours.shards,
        compressors=[zarr.codecs.Crc32cCodec()],
        fill_value=np.nan if dtype[0] == "f" else 0,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=names,
        attributes=attributes,
    )
    assert json.loads((tmp_path / "ours/zarr.json").read_text()) == json.loads(
        (tmp_path / "theirs/zarr.json").read_text()
    )


@pytest.mark.parametrize(
    ("shape", "options", "direct"),
    [
        ((7, 2), {}, True),
        ((0, 2), {}, False),
        ((40_000, 2), {}, False),
        ((7, 2), {"compress": True}, False),
        ((7, 2), {"split_second_axis": True}, False),
    ],
)
def test_a_whole_array_reads_the_same_in_every_layout(tmp_path, shape, options, direct):
    files, values = Files(str(tmp_path)), np.random.default_rng(0).integers(-(2**40), 2**40, shape)
    arrays.write_array(files, "a", values, ["x", "y"], attributes={"k": [1.5]}, **options)
    found, attributes = arrays.read_array(files, "a")
    np.testing.assert_array_equal(found, values, strict=True)
    assert attributes == {"k": [1.5]}
    assert found.flags.writeable
    assert (read_single_chunk(files, "a") is not None) == direct
