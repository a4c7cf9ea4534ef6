"""The local Hilbert space of one site, and its built-in operators.

A site is a spin, a fermion, a boson or a set of levels, or the tensor product of several such named parts.
The level of a site is the mixed-radix number whose digits are its parts' levels, the first most significant.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import sympy as sp

from scarfinder.errors import InputError, format_suggestion, locate_errors, quote_value
from scarfinder.model import limits
from scarfinder.model.operators import Operator, add_blocks, build_one_site_operator
from scarfinder.model.scalars import normalise_name, parse_scalar

_PART_KINDS = ("spin", "levels", "fermion", "boson")
_SPIN_ARROWS = {"up": "↑", "u": "↑", "dn": "↓", "down": "↓", "d": "↓"}

type Matrix = dict[tuple[int, int], sp.Expr]  # by (bra level, ket level)
type OperatorKey = tuple[str, int | None]  # a name, and the index of a part or None for the whole site


# Checkpoint keys contain the repr of a Site, so the names of Part, Site and their fields must not change.
@dataclass(frozen=True)
class Part:
    """One tensor factor of a site.

    Attributes:
        name: Its name in the model file; "" if the site is not divided into parts.
        kind: "spin", "levels", "fermion" or "boson".
        levels: The dimension of its Hilbert space.
    """

    name: str
    kind: str
    levels: int

    @property
    def spin(self) -> sp.Rational:
        """The spin s for which 2s + 1 is the number of levels."""
        return sp.Rational(self.levels - 1, 2)

    @property
    def text(self) -> str:
        """The kind and size as a model file writes them, such as "boson 3"."""
        size = {"spin": self.spin, "levels": self.levels, "boson": self.levels - 1}.get(self.kind, "")
        return f"{self.kind} {size}".strip()

    def format_level(self, level: int) -> str:
        """Return the label of `level`: an arrow or the magnetisation for a spin, else its number."""
        if self.kind != "spin":
            return str(level)
        if self.levels == 2:
            return "↓↑"[level]
        magnetisation = level - self.spin
        return f"+{magnetisation}" if magnetisation > 0 else str(magnetisation)


@dataclass(frozen=True)
class Site:
    """The Hilbert space of one site.

    Attributes:
        parts: Its tensor factors, the most significant first.
        numbered: Whether levels are labelled by their numbers, as in a file with the key `spin` or `levels`.
    """

    parts: tuple[Part, ...]
    numbered: bool = False

    @cached_property
    def _part_levels(self) -> tuple[tuple[int, ...], ...]:
        return tuple(product(*(range(part.levels) for part in self.parts)))

    @property
    def levels(self) -> int:
        """The dimension of the site's Hilbert space."""
        return math.prod(part.levels for part in self.parts)

    @cached_property
    def parities(self) -> tuple[int, ...]:
        """The number of fermions in each level, modulo 2."""
        fermion_indices = [index for index, part in enumerate(self.parts) if part.kind == "fermion"]
        return tuple(sum(levels[index] for index in fermion_indices) % 2 for levels in self._part_levels)

    @cached_property
    def electron(self) -> tuple[int, int] | None:
        """The indices of the spin-up and spin-down parts if those are the site's only fermions, else None."""
        fermions = [(index, part) for index, part in enumerate(self.parts) if part.kind == "fermion"]
        index_by_arrow = {_SPIN_ARROWS.get(part.name.lower()): index for index, part in fermions}
        if len(fermions) != 2 or set(index_by_arrow) != {"↑", "↓"}:
            return None
        return index_by_arrow["↑"], index_by_arrow["↓"]

    @cached_property
    def level_names(self) -> tuple[str, ...]:
        """The label of each level, such as "↑↓" for a doubly occupied site."""
        if self.numbered:
            return tuple(map(str, range(self.levels)))
        return tuple(map(self._format_part_levels, self._part_levels))

    def _format_part_levels(self, part_levels: tuple[int, ...]) -> str:
        """Return the label of the level `part_levels`.

        It lists the occupied parts if the site consists of several fermions, and each part's label otherwise.
        """
        pairs = list(zip(self.parts, part_levels, strict=True))
        if len(pairs) == 1 or any(part.kind != "fermion" for part in self.parts):
            return ",".join(part.format_level(level) for part, level in pairs)
        occupied_names = [part.name for part, level in pairs if level]
        if not occupied_names:
            return "0"
        if self.electron:
            return "".join(_SPIN_ARROWS[name.lower()] for name in occupied_names)
        return "+".join(occupied_names)

    def get_part_levels(self, level: int) -> tuple[int, ...]:
        """Return the level of each part when the site is in `level`."""
        return self._part_levels[level]

    def get_level(self, part_levels: tuple[int, ...]) -> int:
        """Return the level of the site when its parts are in `part_levels`."""
        return self._part_levels.index(part_levels)

    def get_part_index(self, name: str) -> int:
        """Return the index of the part called `name`, or raise InputError."""
        names = [part.name for part in self.parts if part.name]
        if name not in names:
            hint = f"; the parts are {', '.join(names)}" if names else "; this model's site has no parts"
            raise InputError(f"unknown part {quote_value(name)}{format_suggestion(name, names) or hint}")
        return names.index(name)


@dataclass(frozen=True)
class SpinVector:
    """A vector operator, given by its x, y and z `components`."""

    components: tuple[Operator, ...]


# An operator that cannot be used on a site or part is represented by the error that says why.
type OperatorDefinition = Operator | SpinVector | InputError


def create_numbered_site(level_count: int) -> Site:
    """Return a site of one unnamed part with `level_count` levels and no fermions."""
    return Site((Part("", "levels", level_count),), numbered=True)


def _create_part(name: str, kind: str, size: object) -> Part:
    """Return the Part with this `name` and `kind`; InputError if its number of levels is invalid.

    `size` is the spin, the number of levels, or the maximum number of particles, depending on `kind`.
    """
    value = parse_scalar(size)
    level_count = {"spin": 2 * value + 1, "levels": value}.get(kind, value + 1)
    if not level_count.is_Integer or not 2 <= level_count <= limits.MAX_LEVELS:
        raise InputError(
            f"{kind} {quote_value(size)} does not give an integer number of levels "
            f"from 2 to the limit of {limits.MAX_LEVELS}"
        )
    return Part(name, kind, int(level_count))


def _split_kind(text: object) -> tuple[str, str]:
    """Split `text` such as "spin 1/2" into its first word and the rest; ("", "") if it has no first word."""
    match = re.fullmatch(r"\s*([A-Za-z]+)[\s-]*(.*?)\s*", text[:200]) if isinstance(text, str) else None
    return (match[1].lower(), match[2]) if match else ("", "")


def is_part_kind(text: object) -> bool:
    """Return whether `text` starts with a kind of part, as "spin 1/2" does."""
    return _split_kind(text)[0] in _PART_KINDS


def _parse_part(name: str, text: object) -> Part:
    """Return the part called `name` that `text` describes, such as "boson 3"."""
    kind, size = _split_kind(text)
    needs_size = kind != "fermion"
    if kind not in _PART_KINDS or bool(size) != needs_size:
        raise InputError(
            f'{quote_value(text)} is not a kind of site; write "spin 3/2", "levels 3", "fermion" '
            'or "boson 3" (at most three particles)'
        )
    return _create_part(name, kind, size or 1)


def parse_site(data: Mapping[str, Any]) -> Site:
    """Return the site that the `data` of a model file defines under `site`, or under `spin` or `levels`."""
    parts = []
    for key in ("spin", "levels"):
        if key in data:
            with locate_errors(place=key):
                parts.append(_create_part("", key, data[key]))
    if "site" not in data:
        if not parts:
            raise InputError('the site is missing; give spin = "1/2", levels = 3 or site = "fermion"')
        if parts[0].levels != parts[-1].levels:
            raise InputError("spin and levels disagree")
        return Site((parts[0],), numbered=True)
    with locate_errors(place="site"):
        if parts:
            raise InputError("site replaces spin and levels; give only one")
        if not isinstance(data["site"], Mapping):
            return Site((_parse_part("", data["site"]),))
        for name, text in data["site"].items():
            with locate_errors(place=f"site.{name}"[:80]):
                parts.append(_parse_part(name if name == "L" else normalise_name(name), text))
            if Site(tuple(parts)).levels > limits.MAX_LEVELS:
                raise InputError(f"the parts make more than the limit of {limits.MAX_LEVELS} levels")
        if not parts or len({part.name for part in parts}) < len(parts):
            raise InputError('expected parts with different names, as in up = "fermion"')
        return Site(tuple(parts))


def _build_spin_matrices(level_count: int) -> dict[str, Matrix]:
    """Return Sx, Sy, Sz, Sp and Sm on `level_count` levels, and X, Y, Z for two. Level k has m = -s + k."""
    raising = {
        (level + 1, level): sp.sqrt((level + 1) * (level_count - 1 - level))
        for level in range(level_count - 1)
    }
    lowering = {(ket, bra): value for (bra, ket), value in raising.items()}
    ladder = raising | lowering
    matrices = {
        "Sx": {indices: value / 2 for indices, value in ladder.items()},
        "Sy": {(bra, ket): sp.I * (ket - bra) * value / 2 for (bra, ket), value in ladder.items()},
        "Sz": {(level, level): level - sp.Rational(level_count - 1, 2) for level in range(level_count)},
        "Sp": raising,
        "Sm": lowering,
    }
    if level_count == 2:
        for axis in "XYZ":
            matrices[axis] = {indices: 2 * value for indices, value in matrices["S" + axis.lower()].items()}
    return matrices


def _build_part_matrices(part: Part) -> dict[str, Matrix]:
    """Return the matrices of the built-in operators of `part`, by name, in the basis of its own levels."""
    levels = range(part.levels)
    common = {
        "Id": {(level, level): sp.S.One for level in levels},
        "P": {(0, 0): sp.S.One},
        "n": {(level, level): sp.S.One for level in levels[1:]},
    }
    if part.kind in ("spin", "levels"):
        return common | _build_spin_matrices(part.levels)
    annihilator = "C" if part.kind == "fermion" else "B"
    return common | {
        annihilator: {(level - 1, level): sp.sqrt(level) for level in levels[1:]},
        f"{annihilator}dag": {(level, level - 1): sp.sqrt(level) for level in levels[1:]},
        "N": {(level, level): sp.Integer(level) for level in levels},
    }


def embed_part_operator(matrix: Matrix, site: Site, part_index: int | None) -> Operator:
    """Return the operator on `site` that acts as `matrix` on the part `part_index`; None is the whole site.

    An element that creates or annihilates a fermion takes a sign from the fermions of the earlier parts.
    """
    if part_index is None:
        return build_one_site_operator(matrix)
    is_fermion = [part.kind == "fermion" for part in site.parts]
    entries = {}
    for level in range(site.levels):
        part_levels = site.get_part_levels(level)
        earlier_fermions = sum(part_levels[index] for index in range(part_index) if is_fermion[index])
        sign = (-1) ** earlier_fermions if is_fermion[part_index] else 1
        for (bra, ket), value in matrix.items():
            if ket == part_levels[part_index]:
                final_level = site.get_level((*part_levels[:part_index], bra, *part_levels[part_index + 1 :]))
                entries[final_level, level] = value if bra == ket else sign * value
    return build_one_site_operator(entries)


def _build_electron_spin(site: Site, up_index: int, down_index: int) -> dict[str, Operator]:
    """Return Sx, Sy, Sz, Sp and Sm of the electron in the parts `up_index` and `down_index` of `site`.

    They vanish on the levels in which those two parts are both empty or both occupied.
    """
    doublets = []  # (level with spin down, level with spin up), with the other parts equal
    for level in range(site.levels):
        part_levels = list(site.get_part_levels(level))
        if (part_levels[up_index], part_levels[down_index]) == (0, 1):
            part_levels[up_index], part_levels[down_index] = 1, 0
            doublets.append((level, site.get_level(tuple(part_levels))))
    matrices = _build_spin_matrices(2)
    return {
        name: build_one_site_operator(
            {
                (doublet[bra], doublet[ket]): value
                for doublet in doublets
                for (bra, ket), value in matrices[name].items()
            }
        )
        for name in ("Sx", "Sy", "Sz", "Sp", "Sm")
    }


@lru_cache(maxsize=32)
def build_site_operators(site: Site) -> dict[OperatorKey, OperatorDefinition]:
    """Return the built-in operators of `site` by (name, part index). The result is cached: do not modify it.

    The part index None denotes a name without a part. That is the operator of the only part that has it,
    or an InputError if several do. As exceptions, Id and P act on the whole site, N counts the particles of
    all parts if they are of one kind, and the spin operators are the electron's if there is one.
    """
    operators: dict[OperatorKey, OperatorDefinition] = {}
    candidates: dict[str, list[tuple[Part | None, Operator]]] = defaultdict(list)  # None is the electron
    for part_index, part in enumerate(site.parts):
        for name, matrix in _build_part_matrices(part).items():
            operator = embed_part_operator(matrix, site, part_index)
            operators[name, part_index] = operator
            candidates[name].append((part, operator))

    if site.electron:
        part_names = {part.name for part in site.parts}
        for name, operator in _build_electron_spin(site, *site.electron).items():
            if part_names.isdisjoint({name, "S"}):  # otherwise the part of that name could be meant
                candidates[name].clear()
            candidates[name].append((None, operator))

    for name, owners in candidates.items():
        is_particle_number = name == "N" and len({part.kind for part, _ in owners if part}) == 1
        if len(owners) == 1 or is_particle_number:
            operators[name, None] = add_blocks(block for _, operator in owners for block in operator)
        else:
            example = f"{name}[j, {next(part.name for part, _ in owners if part)}]"
            operators[name, None] = InputError(f"several parts have {name}; name one, as in {example}")
    site_matrices = _build_part_matrices(Part("", "levels", site.levels))
    for name in ("Id", "P"):
        operators[name, None] = build_one_site_operator(site_matrices[name])

    for target in [target for name, target in operators if name == "Sx"]:
        axes = [operators[name, target] for name in ("Sx", "Sy", "Sz")]
        if errors := [axis for axis in axes if isinstance(axis, InputError)]:
            operators["S", target] = InputError(re.sub("S[xyz]", "S", str(errors[0])))
        else:
            operators["S", target] = SpinVector(tuple(axis for axis in axes if isinstance(axis, tuple)))
    return operators
