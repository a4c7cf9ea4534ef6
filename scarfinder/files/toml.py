"""Reading users' TOML with exact decimals and helpful errors, and writing TOML in a fixed layout."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Item, Table

from scarfinder.errors import NAME_RULE, InputError, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.files.reading import read_text
from scarfinder.files.toml_repair import count_key_dots, escape_backslashes, repair_toml

MAX_TOML_BYTES = 2_000_000
_MAX_KEY_DOTS = 100
_MAX_INLINE_ARRAY_WIDTH = 100  # characters
_TOML_HINTS = {  # by the pattern of the offending line
    r"[ÂÃÎÏâï][^\x00-\x7f]": "; the file mixes two encodings, so save it as UTF-8",
    r"^[^\W\d]\w*[^\w\s=.:\[-][^\s=]*\s*=": f"; {NAME_RULE}",
    r"=\s*-?[0-9]+,[0-9]": "; a decimal takes a point",
    r"=[^\"']*\w\[": "; put a term in quotes",
    r"^\w+\s*:": "; write = between a key and its value",
    r"=\s*[\"'].*[\"']\s*,": "; put several values in [brackets]",
}


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse `text` as TOML, with each float as the string of its digits."""
    return tomllib.loads(text, parse_float=lambda digits: digits.replace("_", ""))


def _convert_toml_error(error: ValueError, text: str, path: PathLike) -> InputError:
    """Return the parser's `error` as an InputError that quotes the offending line of `text`, with a hint."""
    match = re.fullmatch(r"(.*) \(at line ([0-9]+), column [0-9]+\)", str(error), re.DOTALL)
    if match is None:
        return InputError(f"not valid TOML: {quote_value(error, 150)[1:-1]}", path)
    message, line_number = match[1], int(match[2])
    line = text.split("\n")[line_number - 1].strip()
    hint = next((hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line[:200])), "")
    cause = "this key is given twice" if "overwrite" in message else quote_value(message, 150)[1:-1]
    return InputError(f"not valid TOML: {cause}{hint}", path, f"line {line_number}, {quote_value(line)}")


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the content of the TOML file `path`. Text that does not parse is retried after `repair_toml`.

    Decimals are returned as strings, so that 0.3 can be read as exactly 3/10.

    Raises:
        InputError: If the file is unreadable, exceeds a size limit, or is still invalid after the repair.
    """
    text = read_text(path, MAX_TOML_BYTES)
    if count_key_dots(text) > _MAX_KEY_DOTS:
        raise InputError(f"a key has more than the limit of {_MAX_KEY_DOTS} dots", path)
    try:
        try:
            return _parse_toml(escape_backslashes(text))
        except tomllib.TOMLDecodeError:
            return _parse_toml(repair_toml(text))
    except RecursionError:
        raise InputError("the brackets are nested too deeply", path) from None
    except ValueError as error:
        raise _convert_toml_error(error, text, path) from None


def format_toml(data: Mapping[str, Any]) -> str:
    """Return `data` as TOML: values before tables, a long array with one item a line, and None omitted.

    Stored model files are named by a digest of this text, so the layout must not change.
    """
    return tomlkit.dumps(_fill_table(tomlkit.document(), data)).lstrip("\n")


def _is_table_array(value: object) -> bool:
    """Return whether `value` is a nonempty sequence of dictionaries, which TOML writes as [[name]]."""
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(item, dict) for item in value)


def _build_table(data: Mapping[str, Any]) -> Table:
    """Return `data` as a tomlkit table with a blank line before its heading."""
    table = tomlkit.table(is_super_table=False)
    table.trivia.indent = "\n"
    return _fill_table(table, data)


def _fill_table[Container: (Table, tomlkit.TOMLDocument)](
    table: Container, data: Mapping[str, Any]
) -> Container:
    """Append the values of `data` to `table`, then its subtables, and return `table`."""
    subtables: dict[str, Item] = {}
    for key, value in data.items():
        if isinstance(value, dict):
            subtables[key] = _build_table(value)
        elif _is_table_array(value):
            array = tomlkit.aot()
            for item in value:
                array.append(_build_table(item))
            subtables[key] = array
        elif value is not None:
            table.append(key, _build_value(value))
    for key, subtable in subtables.items():
        table.append(key, subtable)
    return table


def _build_value(value: object) -> Item:
    """Return `value` as a tomlkit item: on one line, or with one item a line if it is a long array."""
    inline = _build_inline_value(value)
    if not isinstance(value, list | tuple) or len(inline.as_string()) <= _MAX_INLINE_ARRAY_WIDTH:
        return inline
    array = tomlkit.array()
    for item in value:
        array.add_line(_build_inline_value(item), indent="  ")
    array.add_line(indent="")
    return array


def _build_inline_value(value: object) -> Item:
    """Return `value` as a tomlkit item that fits on one line."""
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_build_inline_value, value))
        return array
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _build_inline_value(item) for key, item in value.items() if item is not None})
        return table
    return tomlkit.item(float(value) if isinstance(value, float) else value)
