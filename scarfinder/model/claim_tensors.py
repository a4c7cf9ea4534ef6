"""The exact tensors and boundary vectors of a claim, and their conversion from and to a claim file.

`read_entry` parses one entry of a matrix or vector. `location` is a position in the file, such as "cell[0]".
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from scarfinder.errors import InputError, locate_errors, reject_unknown_keys
from scarfinder.model import limits
from scarfinder.model.definitions import to_list
from scarfinder.model.operators import Word
from scarfinder.model.scalars import Names, format_scalar, parse_scalar, serialise_scalar
from scarfinder.model.syntax import format_word, parse_level, split_sites

type ScalarReader = Callable[[object], sp.Expr]


@dataclass(frozen=True)
class Tensor:
    """An exact MPS tensor on one or several neighbouring sites.

    Attributes:
        span: The number of sites.
        rows: The dimension of the left bond.
        columns: The dimension of the right bond.
        matrices: A matrix of shape (rows, columns) for each word of `span` levels. Absent words are zero.
    """

    span: int
    rows: int
    columns: int
    matrices: dict[Word, sp.ImmutableMatrix]

    def __hash__(self) -> int:
        return hash(frozenset(self.matrices.items()))

    @classmethod
    def from_matrices(cls, matrices: Mapping[Word, Any]) -> Tensor:
        """Return the tensor with these `matrices`, at least one, each in a form that SymPy accepts."""
        exact = {word: sp.ImmutableMatrix(matrix) for word, matrix in sorted(matrices.items())}
        word, matrix = next(iter(exact.items()))
        return cls(len(word), matrix.rows, matrix.cols, exact)

    @property
    def options(self) -> tuple[Option, ...]:
        """The tensor as the only option, so that a caller can treat Tensor and Choices alike."""
        return (Option(self),)


class Option(NamedTuple):
    """One choice of `tensor`, and the `energy` that it adds to the state's."""

    tensor: Tensor
    energy: sp.Expr = sp.S.Zero


@dataclass(frozen=True)
class Choices:
    """Alternative tensors of one shape, of which each member of a manifold takes one.

    It deliberately has no `matrices`, so that no code can mistake one option for the state.
    """

    options: tuple[Option, ...]

    @property
    def span(self) -> int:
        return self.options[0].tensor.span

    @property
    def rows(self) -> int:
        return self.options[0].tensor.rows

    @property
    def columns(self) -> int:
        return self.options[0].tensor.columns


def has_choice(tensor: Tensor | Choices) -> bool:
    """Return whether `tensor` has several options, or one that adds an energy."""
    return len(tensor.options) > 1 or tensor.options[0].energy != 0


def count_sites(tensors: Sequence[Tensor | Choices]) -> int:
    """Return the number of sites that `tensors` span together."""
    return sum(tensor.span for tensor in tensors)


def create_scalar_reader(names: Names) -> ScalarReader:
    """Return a function like `parse_scalar` with `names`, which parses each distinct value only once."""
    cache: dict[str, sp.Expr] = {}

    def read_scalar(value: object) -> sp.Expr:
        key = repr(value)
        if key not in cache:
            cache[key] = parse_scalar(value, names)
        return cache[key]

    return read_scalar


def _parse_row(value: object, read_entry: ScalarReader) -> tuple[sp.Expr, ...]:
    """Return the list `value`, of 1 to MAX_BOND entries, with each entry parsed by `read_entry`."""
    if not isinstance(value, list | tuple) or not 1 <= len(value) <= limits.MAX_BOND:
        raise InputError(
            f"expected a row in [brackets], of from 1 to the bond limit of {limits.MAX_BOND} entries"
        )
    return tuple(map(read_entry, value))


def _parse_matrix(value: object, read_entry: ScalarReader) -> sp.ImmutableMatrix:
    """Return the matrix of `value`, a list of rows or one number, with entries parsed by `read_entry`."""
    raw_rows = to_list(value)
    if not 1 <= len(raw_rows) <= limits.MAX_BOND:
        raise InputError(f"expected a matrix of from 1 to the bond limit of {limits.MAX_BOND} rows")
    rows = [_parse_row(to_list(row) if len(raw_rows) == 1 else row, read_entry) for row in raw_rows]
    limits.add_steps(50 + 2 * len(rows) * len(rows[0]))
    if len({len(row) for row in rows}) > 1:
        raise InputError("the rows differ in length")
    return sp.ImmutableMatrix(len(rows), len(rows[0]), [entry for row in rows for entry in row], copy=False)


def parse_vector(value: object, read_entry: ScalarReader) -> tuple[sp.Expr, ...]:
    """Return the entries of a boundary vector, each parsed by `read_entry`.

    `value` is a number, a list, or a matrix with one row or one column.
    """
    if not any(isinstance(item, list | tuple) for item in to_list(value)):
        return _parse_row(to_list(value), read_entry)
    matrix = _parse_matrix(value, read_entry)
    if 1 not in matrix.shape:
        raise InputError("expected a vector, not a matrix")
    return tuple(matrix)


def _parse_words(keys: Sequence[str], level_count: int) -> list[Word]:
    """Return the levels that each of a tensor's `keys` names, such as (1, 0) for "10".

    If `level_count` exceeds 10, "10" is instead one level, provided that every key is a level and some key
    has a single digit. If every key is a level of two digits, InputError is raised.
    """
    if level_count > 10 and set(keys) <= {str(level) for level in range(level_count)}:
        if all(len(key) > 1 for key in keys):
            raise InputError(
                f"the key {keys[0]} may be one level or two sites; "
                f'write "{keys[0]} " or "{" ".join(keys[0])}"'
            )
        return [(int(key),) for key in keys]
    return [tuple(parse_level(site, level_count) for site in split_sites(key, level_count)) for key in keys]


def _parse_tensor(table: object, location: str, level_count: int, read_entry: ScalarReader) -> Tensor:
    """Return the Tensor of `table`, which maps words such as "10" to matrices.

    Args:
        table: The table from the claim file.
        location: Its position, for error messages.
        level_count: The dimension of a site.
        read_entry: Parses an entry of a matrix.
    """
    if not isinstance(table, Mapping) or not table:
        raise InputError("expected a table with a matrix for at least one level")
    words = _parse_words([str(key) for key in table], level_count)
    if len({len(word) for word in words}) > 1:
        raise InputError("the keys span different numbers of sites")
    if len(set(words)) < len(words):
        raise InputError("two keys name the same levels")
    matrices = {}
    for word, (key, value) in zip(words, table.items(), strict=True):
        with locate_errors(place=f"{location}.{key}"):
            matrices[word] = _parse_matrix(value, read_entry)
    if len({matrix.shape for matrix in matrices.values()}) > 1:
        raise InputError("the matrices differ in shape")
    return Tensor.from_matrices(matrices)


def _parse_choices(
    table: Mapping[str, Any],
    location: str,
    level_count: int,
    read_entry: ScalarReader,
    read_energy: ScalarReader,
) -> Choices:
    """Return the options under the key `choices` of `table`, each a tensor with an energy.

    `read_energy` parses each energy. `location`, `level_count` and `read_entry` are as in `_parse_tensor`.
    """
    if len(table) > 1:
        raise InputError("a tensor with choices has its matrices under each choice, and none of its own")
    choices = to_list(table["choices"])
    if not 1 <= len(choices) <= limits.MAX_CHOICES:
        raise InputError(f"expected from 1 to the limit of {limits.MAX_CHOICES} choices")
    options = []
    for index, choice in enumerate(choices):
        choice_location = f"{location}.choices[{index}]"
        with locate_errors(place=choice_location):
            if not isinstance(choice, Mapping) or "energy" not in choice:
                raise InputError("expected a table with an energy, and a matrix for at least one level")
            reject_unknown_keys([key for key in choice if str(key).isalpha()], ("energy",))
            matrices = {key: value for key, value in choice.items() if key != "energy"}
            tensor = _parse_tensor(matrices, choice_location, level_count, read_entry)
            options.append(Option(tensor, read_energy(choice["energy"])))
    if len({(tensor.span, tensor.rows, tensor.columns) for tensor, _ in options}) > 1:
        raise InputError("the choices differ in their bonds or in the sites that they span")
    return Choices(tuple(options))


def parse_tensors(
    data: Mapping[str, Any], key: str, level_count: int, read_entry: ScalarReader, read_energy: ScalarReader
) -> tuple[Any, ...]:
    """Return a Tensor or a Choices for each table of one section of a claim file; () if it is absent.

    Args:
        data: The content of the claim file.
        key: The section: "head", "cell" or "tail".
        level_count: The dimension of a site.
        read_entry: Parses an entry of a matrix.
        read_energy: Parses the energy of a choice, which may not use a tower's symbol.
    """
    tables = to_list(data.get(key, []))
    if len(tables) > limits.MAX_TENSORS:
        raise InputError(f"more than the limit of {limits.MAX_TENSORS} tensors", place=key)
    tensors: list[Tensor | Choices] = []
    for index, table in enumerate(tables):
        location = f"{key}[{index}]"
        with locate_errors(place=location):
            if isinstance(table, Mapping) and "choices" in table:
                tensors.append(_parse_choices(table, location, level_count, read_entry, read_energy))
            else:
                tensors.append(_parse_tensor(table, location, level_count, read_entry))
    return tuple(tensors)


def serialise_tensor(tensor: Tensor | Choices, level_count: int) -> dict[str, Any]:
    """Return the table of `tensor` for a claim file, on sites with `level_count` levels.

    Zero matrices are omitted, unless the table would then be empty or its keys ambiguous.
    """
    if has_choice(tensor):
        return {
            "choices": [
                {"energy": format_scalar(option.energy), **serialise_tensor(option.tensor, level_count)}
                for option in tensor.options
            ]
        }
    tensor = tensor.options[0].tensor
    matrices = {
        word: matrix for word, matrix in tensor.matrices.items() if any(entry != 0 for entry in matrix)
    }
    # A table needs one key, and the key "10" alone could be one level or two sites.
    if not matrices or (tensor.span == 1 and min(matrices) >= (10,)):
        matrices = {(0,) * tensor.span: sp.zeros(tensor.rows, tensor.columns), **matrices}
    return {
        format_word(word, level_count): [list(map(serialise_scalar, row)) for row in matrix.tolist()]
        for word, matrix in matrices.items()
    }
