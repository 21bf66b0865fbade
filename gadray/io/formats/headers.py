"""The text of header, marker and channel files, on disk or on S3."""

import codecs
import posixpath
import re
from pathlib import Path
from typing import IO

from gadray.errors import RecordingError
from gadray.io.formats.limits import MOST_HEADER_BYTES
from gadray.job.locations import is_url, remote_file_system

UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def open_bytes(path: str) -> IO[bytes]:
    return remote_file_system(path).open(path, "rb") if is_url(path) else Path(path).open("rb")


def header_text(path: str) -> str:
    """The whole of a small text file, in whichever encoding."""
    with open_bytes(path) as file:
        content = file.read(MOST_HEADER_BYTES + 1)
    if len(content) > MOST_HEADER_BYTES:
        raise RecordingError(
            f"{posixpath.basename(path)} is over the limit of {MOST_HEADER_BYTES // 10**6} MB for a header, "
            "marker or channel file. Copy or export it again."
        )
    return decoded(content)


def decoded(content: bytes) -> str:
    if content.startswith(UTF16_MARKS):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def setting(header: str, key: str) -> str:
    """The value of the first line 'key=value' in a header. Empty if there is none."""
    match = re.search(rf"^[ \t]*{key}[ \t]*=([^\r\n]*)", header, re.IGNORECASE | re.MULTILINE)
    return match[1].strip() if match else ""
