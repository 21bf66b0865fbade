"""Hashes that name units of work, and seeds derived from names."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    """Return a 96-bit hash of JSON values. The order of a mapping's keys does not count."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def derive_seed(*parts: Any) -> int:
    """Return a 31-bit seed that depends on these values alone, and is the same on every machine."""
    return int(digest(*parts), 16) % (2**31 - 1)
