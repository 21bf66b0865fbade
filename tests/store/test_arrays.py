import numpy as np
import pytest
import zarr

from gadray.store import arrays
from gadray.store.files import Files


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
