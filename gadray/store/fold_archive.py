"""A finished run's fold results, packed into three arrays so that later runs can reuse them."""

from collections.abc import Collection, Mapping

import numpy as np

from gadray.store.arrays import StoredArray, write_array
from gadray.store.atomic import add_group
from gadray.store.files import Files

ARCHIVE = "archive"


def write_archive(files: Files, path: str, folds: Mapping[str, bytes]) -> None:
    add_group(files, path, {})
    write_array(files, f"{path}/key", np.array(list(folds), dtype=np.dtypes.StringDType()), ["fold"])
    write_array(files, f"{path}/stop", np.cumsum([len(content) for content in folds.values()]), ["fold"])
    write_array(files, f"{path}/bytes", np.frombuffer(b"".join(folds.values()), np.uint8), ["byte"], compress=True)


def read_archive(files: Files, path: str, wanted: Collection[str]) -> dict[str, bytes]:
    keys = StoredArray(files, f"{path}/key")[:].tolist()
    if not any(key in wanted for key in keys):
        return {}
    stops = StoredArray(files, f"{path}/stop")[:].tolist()
    content = StoredArray(files, f"{path}/bytes")[:]
    ranges = zip(keys, [0, *stops], stops, strict=False)
    return {key: content[first:stop].tobytes() for key, first, stop in ranges if key in wanted}
