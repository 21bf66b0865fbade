"""What NFS and S3 do that a local disk does not."""

import os
from pathlib import Path

import pytest
from moto.s3.exceptions import S3ClientError
from moto.s3.responses import S3Response

from gadray.errors import StoreError
from gadray.store import files as files_module
from gadray.store.files import Files


@pytest.fixture
def nfs_client(monkeypatch):
    """A mock of NFS's negative cache: a name that was missing stays so until its folder is opened again."""
    missing = set()

    def cached(read):
        def look_up(path, *arguments):
            for part in [*reversed(Path(path).parents), Path(path)]:
                if part in missing or not part.exists():
                    missing.add(part)
                    raise FileNotFoundError(path)
            if read is real_open:
                missing.difference_update([name for name in missing if name.parent == Path(path)])
            return read(path, *arguments)

        return look_up

    real_open = os.open
    monkeypatch.setattr(Path, "read_bytes", cached(Path.read_bytes))
    monkeypatch.setattr(os, "listdir", cached(os.listdir))
    monkeypatch.setattr(os, "open", cached(real_open))


def test_a_file_that_another_node_has_made_is_found_although_it_was_missing_before(tmp_path, monkeypatch, request):
    files, path = Files(str(tmp_path)), "recordings/abc/zarr.json"
    request.getfixturevalue("nfs_client")
    assert (files.read(path), files.names("recordings/abc")) == (None, [])
    (tmp_path / "recordings/abc").mkdir(parents=True)
    (tmp_path / path).write_text("{}")
    with pytest.raises(FileNotFoundError):
        (tmp_path / path).read_bytes()
    assert (files.read(path), files.names("recordings/abc")) == (b"{}", ["zarr.json"])
    monkeypatch.undo()


class Conflict(S3ClientError):
    code = 409


@pytest.mark.parametrize("conflicts", [2, 100])
def test_s3s_conditional_request_conflict_is_retried_a_bounded_number_of_times(s3_bucket, monkeypatch, conflicts):
    requests, put_object = [], S3Response.put_object

    def conflicting(self):
        requests.append(self)
        if len(requests) <= conflicts:
            raise Conflict("ConditionalRequestConflict", "A conflicting conditional operation is in progress.")
        return put_object(self)

    monkeypatch.setattr(S3Response, "put_object", conflicting)
    monkeypatch.setattr(files_module.random.SystemRandom, "uniform", lambda *_: 0)
    files = Files(f"{s3_bucket}/store")
    if conflicts == 100:
        with pytest.raises(StoreError, match="conflicting"):
            files.create("unit", b"first")
        assert len(requests) == 8
    else:
        assert files.create("unit", b"first")
        assert not files.create("unit", b"second")
        assert files.read("unit") == b"first"


@pytest.mark.parametrize("remote", [False, True])
def test_the_size_of_a_file_a_folder_and_nothing(tmp_path, request, remote):
    files = Files(f"{request.getfixturevalue('s3_bucket') if remote else tmp_path}/store")
    for path, size in {"a/one": 3, "a/b/two": 4, "ab": 5}.items():
        files.write(path, b"x" * size)
    files.remove("ab/zarr.json")
    assert [files.size(path) for path in ("a", "ab", "a/one", "missing", "ab/below")] == [7, 5, 3, 0, 0]
