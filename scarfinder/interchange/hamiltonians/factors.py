"""One-site factors of terms: another library's matrices as named operators, and a model's matrix elements."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.interchange.hamiltonians.coefficients import CoefficientRecogniser
from scarfinder.model.model import Model
from scarfinder.model.operators import Operator
from scarfinder.model.site import Part, Site, build_site_operators
from scarfinder.model.terms import format_factor, format_sum
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.numeric import iter_chain_blocks
from scarfinder.tolerances import IMPORTED_ZERO_TOLERANCE

type Monomial = tuple[tuple[str, str], ...]  # A product on one site, as (operator, part) names.


class SiteFactor(NamedTuple):
    """An operator on one site: the sum of (coefficient, monomial) pairs. If `is_odd`, it is fermionic."""

    monomials: tuple[tuple[sp.Expr, Monomial], ...]
    is_odd: bool = False

    def format_at(self, offset: int) -> str:
        """Return the operator on the site j + `offset`, in the notation of model files."""
        products = [
            (value, "*".join(format_factor(name, offset, part) for name, part in monomial or [("Id", "")]))
            for value, monomial in self.monomials
        ]
        return products[0][1] if len(products) == 1 else f"({format_sum(products)})"


IDENTITY = SiteFactor(((sp.S.One, ()),))
_PARTICLE_OPERATOR_NAMES = {"fermion": ("C", "Cdag", "N"), "boson": ("B", "Bdag", "N")}
_SPIN_OPERATOR_NAMES = ("Sz", "Sp", "Sm", "Sx", "Sy", "P", "n")


@lru_cache(maxsize=256)
def _build_operator_matrix(name: str, parts: tuple[Part, ...], part_index: int) -> np.ndarray:
    """Return the matrix, on a site with `parts`, of the built-in operator `name` of the part `part_index`."""
    site = Site(parts)
    matrix = np.zeros((site.levels, site.levels), dtype=complex)
    for block in cast(Operator, build_site_operators(site)[name, part_index]):
        for (bra, ket), value in block.entries.items():
            matrix[bra[0], ket[0]] = complex(value)
    return cast_to_real_if_exact(matrix)


def add_part_prefixes(groups: Sequence[tuple[Part, ...]]) -> list[tuple[Part, ...]]:
    """Return `groups` with unique part names: those of the first group get the prefix a, the next b, etc."""
    return [
        tuple(replace(part, name=chr(ord("a") + index) + part.name) for part in parts)
        for index, parts in enumerate(groups)
    ]


def build_raising_matrix(part: Part) -> np.ndarray:
    """Return the matrix of Sp, Bdag or Cdag on `part`, in level order."""
    name = {"fermion": "Cdag", "boson": "Bdag"}.get(part.kind, "Sp")
    return _build_operator_matrix(name, (part,), 0)


@lru_cache(maxsize=32)
def _build_monomials(parts: tuple[Part, ...]) -> dict[Monomial, np.ndarray]:
    """Return the matrix of each product of at most one named operator per part, on a site with `parts`.

    If the site has a single part that is not a fermion, products of two operators are included.
    """
    monomials: dict[Monomial, np.ndarray] = {(): np.eye(Site(parts).levels)}
    for part_index, part in enumerate(parts):
        part_operators = {
            (name, part.name): _build_operator_matrix(name, parts, part_index)
            for name in _PARTICLE_OPERATOR_NAMES.get(part.kind, _SPIN_OPERATOR_NAMES)
        }
        for _ in range(1 if part.kind == "fermion" or len(parts) > 1 else 2):
            monomials |= {
                (*a, b): monomials[a] @ part_operators[b] for a, b in product(monomials, part_operators)
            }
    return monomials


def _select_independent(matrices: Mapping[Monomial, np.ndarray]) -> dict[Monomial, np.ndarray]:
    """Return the entries of `matrices` that are linearly independent of the preceding ones."""
    selected: dict[Monomial, np.ndarray] = {}
    for monomial, matrix in matrices.items():
        if np.linalg.matrix_rank([other.ravel() for other in (*selected.values(), matrix)]) > len(selected):
            selected[monomial] = matrix
    return selected


def _list_matrix_units(part: Part) -> dict[Monomial, np.ndarray]:
    """Return the matrix of each ketbra(a, b) on `part`."""
    identity = np.eye(part.levels)
    return {
        ((f"ketbra({a}, {b})", part.name),): np.outer(identity[a], identity[b])
        for a, b in product(range(part.levels), repeat=2)
    }


@lru_cache(maxsize=32)
def build_operator_basis(parts: tuple[Part, ...], levels: tuple[int, ...]) -> dict[Monomial, np.ndarray]:
    """Return a basis of the operators on the `levels` of a site with `parts`, with named operators first."""
    basis: dict[Monomial, np.ndarray] = {(): np.eye(Site(parts).levels)}
    part_basis: dict[Monomial, np.ndarray]
    for part_index, part in enumerate(parts):
        if part.kind == "fermion":
            part_basis = {(): basis[()]} | {
                ((name, part.name),): _build_operator_matrix(name, parts, part_index)
                for name in _PARTICLE_OPERATOR_NAMES["fermion"]
            }
        else:
            before, after = (
                np.eye(prod(other.levels for other in side))
                for side in (parts[:part_index], parts[part_index + 1 :])
            )
            independent = _select_independent(_build_monomials((part,)) | _list_matrix_units(part))
            part_basis = {
                monomial: np.kron(before, np.kron(matrix, after)) for monomial, matrix in independent.items()
            }
        basis = {a + b: basis[a] @ part_basis[b] for b, a in product(part_basis, basis)}
    return _select_independent(
        {monomial: matrix[np.ix_(levels, levels)] for monomial, matrix in basis.items()}
    )


def _expand_operator(
    matrix: np.ndarray, parts: tuple[Part, ...], levels: tuple[int, ...]
) -> dict[Monomial, complex]:
    """Return the coefficient of each monomial in `matrix`, which acts on `levels` of a site with `parts`.

    If `matrix` is proportional to one named monomial, only that is returned. Otherwise it is expanded in
    matrix units, or in `build_operator_basis` for fermions and several parts.
    """
    for monomial, full_matrix in _build_monomials(parts).items():
        named = full_matrix[np.ix_(levels, levels)]
        ratio = np.vdot(named, matrix) / (np.vdot(named, named) or 1)
        if np.abs(matrix - ratio * named).max() < IMPORTED_ZERO_TOLERANCE * np.abs(matrix).max():
            return {monomial: ratio}
    if len(parts) == 1 and parts[0].kind != "fermion":
        return dict(zip(_list_matrix_units(parts[0]), matrix.ravel(), strict=True))
    basis = build_operator_basis(parts, levels)
    solved = np.linalg.solve(np.column_stack([element.ravel() for element in basis.values()]), matrix.ravel())
    return dict(zip(basis, solved, strict=True))


def convert_to_factor(
    matrix: np.ndarray,
    parts: tuple[Part, ...],
    recogniser: CoefficientRecogniser,
    levels: tuple[int, ...] | None = None,
) -> tuple[complex, SiteFactor]:
    """Return (scale, factor) with `matrix` = scale * factor, where factor is a sum of named operators.

    The zero matrix gives (0, IDENTITY). A matrix that mixes fermion parities raises InputError.

    Args:
        matrix: A one-site operator in level order, shape (len(levels), len(levels)).
        parts: The parts that it acts on.
        recogniser: Makes the coefficients within the factor exact. The scale stays a float.
        levels: The levels of those parts on which `matrix` is given, by default all.
    """
    max_element = np.abs(matrix).max()
    if not max_element:
        return 0, IDENTITY
    weights = _expand_operator(matrix, parts, levels or tuple(range(len(matrix))))
    weights = {
        monomial: value
        for monomial, value in weights.items()
        if abs(value) > IMPORTED_ZERO_TOLERANCE * max_element
    }
    parities = {sum(name in ("C", "Cdag") for name, _ in monomial) % 2 == 1 for monomial in weights}
    if len(parities) > 1:
        raise InputError("an operator mixes even and odd numbers of fermions")
    scale = next(iter(weights.values())) if len(weights) == 1 else 1
    monomials = tuple((recogniser.recognise(value / scale), monomial) for monomial, value in weights.items())
    return scale, SiteFactor(monomials, is_odd=parities.pop())


class ChainElement(NamedTuple):
    """The operator `value` * |bra><ket| on `sites`, which are in the order in which the term names them."""

    value: complex
    sites: list[int]
    bra: list[int]
    ket: list[int]


def iter_chain_elements(model: Model, length: int, boundary: str) -> Iterator[ChainElement]:
    """Yield the matrix elements of every term on `length` sites. A constant is assigned to site 0.

    Terms that wrap around a ring get no extra sign, since the other library orders the fermion operators.
    """
    for sites, block in iter_chain_blocks(model.drop_seam_sign(), length, boundary):
        for value, bra, ket in zip(
            block.values.tolist(), block.bras.tolist(), block.kets.tolist(), strict=True
        ):
            if sites:
                yield ChainElement(value, sites, bra, ket)
            else:
                yield from (ChainElement(value, [0], [level], [level]) for level in range(model.levels))
