"""Parse and validate stored TOML and JSON files, which may be truncated, edited or from a later release."""

import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from scarfinder.catalogue.layout import is_id
from scarfinder.errors import InputError, check_version, locate_errors, quote_value
from scarfinder.files.reading import read_utf8

type Document = dict[str, Any]
"""A TOML table or JSON object, as it is parsed from a file or printed."""


@dataclass(frozen=True)
class FileProblem:
    """A stored file that cannot be used: the `id` in its name, its `path`, and the `cause`."""

    id: str
    path: Path
    cause: str

    @classmethod
    def from_error(cls, path: Path, error: InputError) -> FileProblem:
        """Return `error` as a problem of the file `path`. The cause names any other file at fault."""
        if error.file in (None, str(path)):
            return cls(path.stem, path, ": ".join(part for part in (error.place, error.cause) if part))
        return cls(path.stem, path, str(error))

    def to_error(self) -> InputError:
        """Return an InputError with this path and cause."""
        return InputError(self.cause, self.path)

    def summary(self) -> dict[str, str]:
        """Return the object that `--json` prints."""
        return {"id": self.id, "path": str(self.path), "cause": self.cause}

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class UnsupportedVersionError(InputError):
    """The file was written by a later release, and must not be replaced."""


def _parse_exact_float(digits: str) -> float:
    """Return the literal `digits` as a float.

    Raises InputError for NaN, or if the float's `repr` has a different decimal value.
    """
    number = float(digits)
    if math.isfinite(number) and Decimal(digits) == Decimal(repr(number)):
        return number
    if digits.lstrip("+-") == "inf":
        return number
    raise InputError(f"corrupt file: the number {quote_value(digits)} cannot be read exactly")


def convert_value[Schema](value: object, schema: type[Schema], key_path: str | None = None) -> Schema:
    """Return the parsed `value` as an instance of `schema`.

    Raises InputError if it does not match. The error names `key_path`, the position of `value` in its file.
    """
    try:
        return msgspec.convert(value, schema)
    except msgspec.ValidationError as error:
        raise InputError(f"corrupt or truncated file: {error}", place=key_path) from None


def read_document(path: Path, latest_version: int = 1) -> Document:
    """Parse the stored TOML or JSON file `path`, whose format version is at most `latest_version`.

    Raises:
        UnsupportedVersionError: The version is later.
        InputError: The file is missing or malformed.
    """
    language, parse = ("TOML", tomllib.loads) if path.suffix == ".toml" else ("JSON", json.loads)
    text = read_utf8(path)
    with locate_errors(path):
        try:
            parsed = parse(text, parse_float=_parse_exact_float)
        except InputError:
            raise
        except (ValueError, ArithmeticError, RecursionError) as error:
            raise InputError(f"corrupt or truncated file: not valid {language}: {error}") from None
        document = convert_value(parsed, dict)
        version = document.get("version")
        if type(version) is int and version > latest_version:
            raise UnsupportedVersionError(f"format version {version} needs a later scarfinder")
        check_version(document, latest_version)
        return document


def read_record[Schema](path: Path, schema: type[Schema], latest_version: int = 1) -> Schema:
    """Return the result of `read_document` as an instance of `schema`."""
    with locate_errors(path):
        return convert_value(read_document(path, latest_version), schema)


def check_file_name(path: Path, stored_id: str) -> None:
    """Raise InputError unless `stored_id` is a valid id and the stem of `path`."""
    if stored_id != path.stem or not is_id(stored_id):
        raise InputError("the file name does not match the id in the file", path, "id")


def to_serialisable(value: Any) -> Any:
    """Return a copy of `value` that has only the types that both TOML and strict JSON support.

    None and NaN are dropped from containers, and give None at the top level. Infinities, keys and values of
    unknown types become strings.
    """
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if isinstance(value, Mapping):
        items = ((str(key), to_serialisable(item)) for key, item in value.items())
        return {key: item for key, item in items if item is not None}
    if isinstance(value, list | tuple):
        return [item for item in map(to_serialisable, value) if item is not None]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def format_compact_json(data: Mapping[str, object]) -> str:
    """Return `data` as JSON with one top-level key a line, which is small and readable in a diff."""
    lines = (f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
