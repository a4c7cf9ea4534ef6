"""Edits to a certificate's JSON data."""

import copy
import re

DELETE = object()
_TEXT_SUBSTITUTIONS = [
    ("open", "ring"),
    ("X", "Z"),
    ("P[", "n["),
    ("x", "2"),
    ("bulk", "disorder"),
    ("disorder", "bulk"),
]
_TEXT_SUBSTITUTIONS += [
    ("left", "right"),
    ("right", "left"),
    ("fermion", "boson 1"),
    ("+", "-"),
    ("j+1", "j+2"),
]


def _iter_replacements(value):
    """Yield values of the same type that are near `value`, and DELETE."""
    yield DELETE
    if isinstance(value, dict | list):
        yield type(value)()
        if isinstance(value, list):
            yield from ([*value, *value[:1]], value[::-1])
    elif isinstance(value, bool):
        yield not value
    elif isinstance(value, int):
        yield from (value + 1, value - 1, -value, 0)
    else:
        yield from (
            "",
            "0",
            f"2*{value}",
            f"{value} + 1",
            value[1:] if value.startswith("-") else f"-{value}",
        )
        yield re.sub(r"\d", lambda digit: str((int(digit[0]) + 1) % 10), value, count=1)
        yield from (value.replace(*pair, 1) for pair in _TEXT_SUBSTITUTIONS)


def iter_paths(data, path=()):
    """Yield (path, value) for every value nested in `data`, where a path is a tuple of keys and indices."""
    children = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for key, value in children:
        yield (*path, key), value
        yield from iter_paths(value, (*path, key))


def replace_at_path(data, path, value):
    """Return a deep copy of `data` with `value` at `path`, or without that entry if `value` is DELETE."""
    mutant = parent = copy.deepcopy(data)
    for key in path[:-1]:
        parent = parent[key]
    if value is DELETE:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return mutant


def mutate_randomly(data, rng, parts):
    """Return `data` with one value or key changed, somewhere under one of the top-level keys `parts`."""
    part = rng.choice([part for part in parts if part in data])
    path, value = rng.choice(list(iter_paths({part: data[part]})))
    if isinstance(value, dict) and value and rng.random() < 0.5:
        key = rng.choice(sorted(value))
        digits = [match.start() for match in re.finditer(r"[\d.]", key)] or [len(key)]
        digit_index = rng.choice(digits)
        other = key[:digit_index] + rng.choice(["0", "1", "2", "", "00", "."]) + key[digit_index + 1 :]
        remaining = {k: v for k, v in value.items() if k != key or rng.random() < 0.5}
        return replace_at_path(data, path, {**remaining, other: value[key]})
    return replace_at_path(
        data, path, rng.choice([other for other in _iter_replacements(value) if other != value])
    )
