"""The unknown matrix elements of a Hermitian term, and the relations among their sums along a chain.

An element |bra><ket| and its adjoint give two unknowns: x (e + e†) with x real, and y (e - e†) with y
imaginary. So no equation needs the number i unless the state does.
"""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from scarfinder.errors import InputError
from scarfinder.exact.linear import ONE, Vector, compute_null_space, sum_by_key
from scarfinder.model.basis import count_words, list_allowed_words, violates_constraint
from scarfinder.model.model import Model
from scarfinder.model.operators import Word, compute_parity, compute_parity_change

MAX_TERM_CONFIGURATIONS = 81  # Four sites of spin 1.
_SAMPLES_PER_WORD = 30  # Enough for each word to occur beside every neighbour that distinguishes two terms.

type TermSection = Literal["bulk", "left", "right"]
TERM_SECTIONS: tuple[TermSection, ...] = ("bulk", "left", "right")

# An unknown energy: the state has constant + density * L + spacing * rung, plus that of each chosen option,
# whose key is (section of the claim, tensor index, option index).
type EnergyKey = Literal["constant", "density", "spacing"] | tuple[str, int, int]


class TermElement(NamedTuple):
    """The operator |bra><ket| as a term in the `section` "bulk", "left" or "right" of a model."""

    section: TermSection
    bra: Word
    ket: Word


class Unknown(NamedTuple):
    """The coefficient of `element` + `sign` * its adjoint: real if `sign` is 1, imaginary if it is -1."""

    element: TermElement
    sign: int


type Variable = Unknown | EnergyKey


def get_conjugation_sign(variable: Variable) -> int:
    """Return -1 if `variable` is an imaginary unknown, and 1 if it is real, as every energy is."""
    return variable.sign if isinstance(variable, Unknown) else 1


class Window(NamedTuple):
    """The `sites` of a chain on which one term of `section` acts."""

    section: TermSection
    sites: tuple[int, ...]


@dataclass(frozen=True)
class TermSpace:
    """The Hermitian terms on `width` consecutive sites of `model`, with edge terms if `has_edges`."""

    model: Model
    is_ring: bool
    width: int
    has_edges: bool

    def list_next_levels(self, word: Word) -> list[int]:
        """Return the levels that can be appended to `word` without violating the constraint."""
        levels = range(self.model.levels)
        return [
            level
            for level in levels
            if not violates_constraint(self.model, (*word, level), [len(word)], False)
        ]

    @cached_property
    def words(self) -> list[tuple[Word, ...]]:
        """The allowed configurations of 0 to `width` sites, by length. Raises InputError for too many."""
        for length in range(self.width + 1):
            if count_words(self.model, length) > MAX_TERM_CONFIGURATIONS:
                raise InputError(
                    f"{self.width} sites have more than the limit of {MAX_TERM_CONFIGURATIONS} allowed "
                    f"configurations; the range can be at most {length - 1}"
                )
        return [list_allowed_words(self.model, length) for length in range(self.width + 1)]

    @cached_property
    def term_shapes(self) -> list[tuple[TermSection, int]]:
        """The *shapes* of the terms, each a (section, width).

        On an open chain, a term on fewer sites is independent of the others, since it reaches closer to the
        ends. It is included only with `has_edges`.
        """
        min_width = 1 if self.is_ring or self.has_edges else self.width
        widths = range(min_width, self.width + 1)
        shapes: list[tuple[TermSection, int]] = []
        if self.has_edges:
            for width in widths[:-1] or widths:
                shapes += [("left", width), ("right", width)]
        return shapes + [("bulk", width) for width in widths]

    def list_unknowns(self, section: TermSection, width: int) -> list[Unknown]:
        """Return the unknowns of a term in `section` on `width` sites, by the number of sites changed.

        Elements that change the fermion parity are omitted. A basis of solutions prefers the early unknowns.
        """
        parities = self.model.parities
        pairs = [
            (bra, ket)
            for bra in reversed(self.words[width])
            for ket in self.words[width]
            if bra >= ket and not compute_parity(bra + ket, parities)
        ]
        pairs.sort(key=lambda pair: sum(a != b for a, b in zip(*pair, strict=True)))
        return [
            Unknown(TermElement(section, bra, ket), sign)
            for bra, ket in pairs
            for sign in ((1,) if bra == ket else (1, -1))
        ]

    def iter_windows(self, length: int) -> Iterator[Window]:
        """Yield every position of every term shape on a chain of `length` sites."""
        for section, width in self.term_shapes:
            last = length - 1 if self.is_ring else length - width
            for start in {"left": [0], "right": [last]}.get(section, range(last + 1)):
                yield Window(section, tuple((start + k) % length for k in range(width)))

    def compute_wrap_sign(self, configuration: Word, window: Window, ket: Word) -> int:
        """Return the fermion sign of the element from `ket` to `configuration` on `window`.

        It is -1 if the element moves a fermion between the ends of a ring whose total parity is even.
        """
        sites_before_wrap = len(configuration) - window.sites[0]
        parities = self.model.parities
        if sites_before_wrap >= len(ket) or not self.model.has_fermions:
            return 1
        if compute_parity(configuration, parities):
            return 1
        bra = tuple(configuration[site] for site in window.sites)
        return -1 if compute_parity_change(bra, ket, sites_before_wrap, parities) else 1


def convert_to_unknowns(row: Mapping[Any, Any]) -> dict[Variable, Any]:
    """Rewrite the equation `row` from `TermElement` keys to `Unknown` keys. Energies are unchanged."""
    parts: list[tuple[Variable, Any]] = []
    for key, value in row.items():
        if not isinstance(key, TermElement):
            parts.append((key, value))
        elif key.bra == key.ket:
            parts.append((Unknown(key, 1), value))
        else:
            upper = key if key.bra > key.ket else TermElement(key.section, key.ket, key.bra)
            parts += [(Unknown(upper, 1), value), (Unknown(upper, -1), value if key is upper else -value)]
    return sum_by_key(parts)


def transpose_rows(
    rows: Sequence[Mapping[Any, Any]], variables: Sequence[Variable]
) -> dict[Variable, Vector]:
    """Return the sparse column of each of `variables`, keyed by row index, from the sparse `rows`."""
    columns: dict[Variable, Vector] = {variable: {} for variable in variables}
    for row_index, row in enumerate(rows):
        for variable, value in row.items():
            if value and variable in columns:
                columns[variable][row_index] = ONE * value
    return columns


def _iter_random_configurations(space: TermSpace, sample_count: int) -> Iterator[Word]:
    """Yield up to `sample_count` seeded random configurations that the constraint of `space` allows.

    They have four successive lengths, from twice the sum of the term's width and the model's.
    """
    generator = random.Random(0)
    min_length = 2 * (space.width + space.model.width)
    for index in range(sample_count):
        length = min_length + index % 4
        word = Word()
        while len(word) < length and (levels := space.list_next_levels(word)):
            word += (generator.choice(levels),)
        if len(word) == length and not violates_constraint(space.model, word, [0], space.is_ring):
            yield word


def _iter_matrix_elements(space: TermSpace, configuration: Word) -> Iterator[dict[Any, int]]:
    """Yield <configuration|H|other> for each connected `other`, as coefficients of the unknown elements."""
    rows: dict[Word, dict[Any, int]] = {configuration: {"constant": 1, "density": len(configuration)}}
    for window in space.iter_windows(len(configuration)):
        bra = tuple(configuration[site] for site in window.sites)
        for ket in space.words[len(bra)]:
            other = list(configuration)
            for site, level in zip(window.sites, ket, strict=True):
                other[site] = level
            if not violates_constraint(space.model, other, window.sites, space.is_ring):
                row = rows.setdefault(tuple(other), {})
                key = TermElement(window.section, bra, ket)
                row[key] = row.get(key, 0) + space.compute_wrap_sign(configuration, window, ket)
    return iter(rows.values())


def reduce_unknowns(space: TermSpace) -> dict[Unknown, Vector]:
    """Return each unknown of `space` as a linear combination of the earliest independent unknowns.

    Two combinations are equal if their sums along a long chain are the same operator, up to a constant. An
    independent unknown maps to itself. The others telescope, or the constraint makes them zero or equal.
    """
    sample_count = _SAMPLES_PER_WORD * max(len(space.words[-1]), space.model.levels**2)
    distinct = {
        frozenset(row.items()): row
        for configuration in _iter_random_configurations(space, sample_count)
        for row in _iter_matrix_elements(space, configuration)
    }
    rows = [
        {key: value for key, value in row.items() if get_conjugation_sign(key) == sign}
        for row in map(convert_to_unknowns, distinct.values())
        for sign in (1, -1)  # The real and the imaginary part.
    ]
    unknowns = [unknown for shape in space.term_shapes for unknown in space.list_unknowns(*shape)]
    variables: list[Variable] = ["constant", "density", *unknowns]
    order = {variable: index for index, variable in enumerate(variables)}
    reduced = {unknown: {unknown: ONE} for unknown in unknowns}
    for relation in compute_null_space(transpose_rows(rows, variables)):
        pivot = max(relation, key=order.__getitem__)
        if pivot in reduced:
            reduced[pivot] = {
                key: -value for key, value in relation.items() if key in reduced and key != pivot
            }
    return reduced
