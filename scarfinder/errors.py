"""InputError, the one exception for invalid input, and helpers that build its messages."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches

NAME_RULE = "a name has letters, digits and _, and starts with a letter: write Jp or J_prime for J'"


class InputError(ValueError):
    """Invalid input. The command line prints it and exits with status 2.

    Attributes:
        cause: What is wrong.
        file: The path of the input file, if there is one.
        place: The position in the file, such as `bulk[0]` or `line 7`, if it is known.
    """

    def __init__(self, cause: str, file: object = None, place: str | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.file = None if file is None else str(file)
        self.place = place

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.place, self.cause) if part)


@contextmanager
def locate_errors(file: object = None, place: str | None = None) -> Iterator[None]:
    """Set `file` and `place`, the position in that file, on an InputError that the block raises.

    An error that already has a file is not changed, and one that already has a position keeps it.
    """
    try:
        yield
    except InputError as error:
        if error.file is None:
            error.place = error.place or place
            error.file = None if file is None else str(file)
        raise


def format_suggestion(word: str, known: Iterable[str]) -> str:
    """Return '; did you mean "NAME"?' for the name in `known` closest to `word`, or "" if none is close."""
    names_by_lowercase = {name.lower(): name for name in known}
    matches = get_close_matches(word.lower()[:100], names_by_lowercase, n=1)
    return f'; did you mean "{names_by_lowercase[matches[0]]}"?' if matches else ""


def quote_value(value: object, width: int = 70) -> str:
    """Return `value` in double quotes for a message, printable and truncated to `width` characters."""
    text = "".join(character if character.isprintable() else " " for character in str(value)[: width + 1])
    return f'"{text}"' if len(text) <= width else f'"{text[:width]}..."'


def reject_unknown_keys(table: Iterable[str], known: tuple[str, ...]) -> None:
    """Raise InputError, with a suggestion, for the first key of `table` that is not in `known`."""
    for key in table:
        if key not in known:
            hint = format_suggestion(str(key), known) or f"; the keys are {', '.join(known)}"
            raise InputError(f"unknown key {quote_value(key)}{hint}")


def reject_misplaced_keys(table: object, top_level_keys: Iterable[str], heading: str) -> None:
    """Raise InputError if `table`, the value under the TOML `heading`, contains one of `top_level_keys`."""
    for key in top_level_keys:
        if isinstance(table, Mapping) and key in table:
            raise InputError(
                f"move {key} above the first heading: what follows a heading belongs to it", place=heading
            )


def check_version(data: Mapping[str, object], latest: int = 1) -> None:
    """Raise InputError unless `data["version"]`, which defaults to 1, is an integer from 1 to `latest`."""
    version = data.get("version", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{quote_value(version)} is not a format version", place="version")
    if version > latest:
        raise InputError(f"format version {version} needs a later scarfinder", place="version")
