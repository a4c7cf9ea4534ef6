"""Reading files as text or JSON: users' files in any common encoding, and stored files as strict UTF-8."""

import json
import math
from decimal import Decimal
from pathlib import Path
from typing import Any

from scarfinder.errors import InputError, locate_errors
from scarfinder.files.paths import PathLike

MAX_FILE_BYTES = 8_000_000

_UTF_16_32_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# Other code pages differ from these in letters, which a model has only in descriptions and comments.
_CODE_PAGES = ["cp1252", "latin_1"]


def _read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Return the content of `path`. Raises InputError if it is unreadable or exceeds `max_bytes`."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}", path) from None
    if len(content) > max_bytes:
        raise InputError(f"the file is larger than the limit of {max_bytes:,} bytes", path)
    return content


def _normalise_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_utf8(content: bytes) -> bool:
    """Return whether `content` is valid UTF-8 without the null bytes that UTF-16 and UTF-32 have."""
    return b"\0" not in content and content.decode(errors="replace").encode() == content


def is_unicode(path: PathLike) -> bool:
    """Return whether `read_text` decodes the file `path` as UTF-8, -16 or -32, and not with a code page."""
    content = Path(path).read_bytes()
    return b"\0" in content or _is_utf8(content)


def read_utf8(path: PathLike, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Return the text of the UTF-8 file `path`, with LF line endings.

    Raises:
        InputError: If the file is unreadable, larger than `max_bytes`, or not valid UTF-8.
    """
    try:
        return _normalise_newlines(_read_bytes(path, max_bytes).decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError("not valid UTF-8", path, f"byte {error.start}") from None


def read_text(path: PathLike, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Return the text of the file `path` in UTF-8, UTF-16, UTF-32 or Windows-1252, with LF line endings.

    Raises:
        InputError: If the file is unreadable, larger than `max_bytes`, or not text.
    """
    content = _read_bytes(path, max_bytes)
    if _is_utf8(content):  # A statistical guess can mistake a short file of symbols for another encoding.
        return _normalise_newlines(content.decode("utf-8-sig"))
    from charset_normalizer import from_bytes

    encodings = _UTF_16_32_ENCODINGS if b"\0" in content else _CODE_PAGES
    match = from_bytes(content, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False).best()
    if match is None:
        raise InputError("this is not text; save it as UTF-8", path)
    return _normalise_newlines(str(match))


def read_json(path: PathLike, max_bytes: int = MAX_FILE_BYTES) -> Any:
    """Read the file `path`, of at most `max_bytes`, with `read_text`, and return `parse_json` of it."""
    with locate_errors(path):
        return parse_json(read_text(path, max_bytes))


def parse_json(text: str | bytes) -> Any:
    """Return the value of the JSON `text`. A decimal that a float would round is returned as a string.

    Raises:
        InputError: If `text` is not valid JSON or has a duplicate key.
    """
    try:
        return json.loads(text, object_pairs_hook=_build_unique_dict, parse_float=_parse_lossless_float)
    except RecursionError:
        raise InputError("the brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def _parse_lossless_float(digits: str) -> float | str:
    """Return the literal `digits` as a float if the float's repr has the same value, else as a string."""
    is_short = len(digits) < 40 and len(digits.lower().partition("e")[2]) < 6
    return float(digits) if is_short and Decimal(repr(float(digits))) == Decimal(digits) else digits


def _build_unique_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the (key, value) `pairs` as a dictionary; raise ValueError for a duplicate key."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key[:70]!r} appears twice")
        table[key] = value
    return table
