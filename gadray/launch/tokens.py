"""The token of a Ray cluster that somebody else started."""

import os
from pathlib import Path

from gadray.errors import InputError

FIX = "Put the cluster's token in RAY_AUTH_TOKEN, or name its file in RAY_AUTH_TOKEN_PATH."


def find_token() -> str | None:
    """From the places where Ray itself looks, in its order."""
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return _checked(token, "RAY_AUTH_TOKEN")
    named = os.environ.get("RAY_AUTH_TOKEN_PATH")
    file = Path(named) if named else Path.home() / ".ray" / "auth_token"
    try:
        return _checked(file.read_text(errors="replace").strip(), str(file)) or None
    except OSError as error:
        if named:
            raise InputError(f"{file}: RAY_AUTH_TOKEN_PATH cannot be read ({error.strerror}). {FIX}") from error
        return None


def _checked(token: str, source: str) -> str:
    # The HTTP library's own complaint would quote the token.
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{source}: does not hold a token, which is one line of plain text. {FIX}")
    return token
