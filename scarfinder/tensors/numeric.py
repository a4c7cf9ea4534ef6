"""The conversion of a model's exact terms to floating-point arrays, and the scale of their energies."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.balls import estimate
from scarfinder.model.model import Model
from scarfinder.model.operators import Block
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tolerances import COMPLEX_PART_TOLERANCE


@lru_cache(maxsize=65536)
def to_complex(value: sp.Expr | complex) -> complex:
    """Return the exact number `value` as a complex float. Raises InputError if it has free symbols."""
    if not isinstance(value, sp.Expr):  # a model that was rotated in floating point
        return complex(value)
    if value.is_Rational:
        return complex(float(value))
    if value.free_symbols:
        raise InputError(f"give a value for {', '.join(sorted(map(str, value.free_symbols)))}")
    number = complex(estimate(value, 20))
    threshold = COMPLEX_PART_TOLERANCE * abs(number)
    real, imaginary = (part if abs(part) >= threshold else 0 for part in (number.real, number.imag))
    return complex(real, imaginary)


def get_parity_signs(model: Model) -> np.ndarray:
    """Return -1 for each level with an odd number of fermions, else 1, as an integer array."""
    return 1 - 2 * np.array(model.parities)


@dataclass(frozen=True, eq=False)
class NumericBlock:
    """The nonzero matrix elements of an operator on a few sites, in floating point.

    Attributes:
        sites: The offsets from j of the sites that it acts on.
        bras: The levels after each element acts, shape (element, site).
        kets: The levels before it acts, shape (element, site).
        values: The matrix elements, shape (element,).
    """

    sites: tuple[int, ...]
    bras: np.ndarray
    kets: np.ndarray
    values: np.ndarray

    @classmethod
    def from_block(cls, block: Block) -> NumericBlock:
        """Convert the exact `block`. The values are real if all their imaginary parts are zero."""
        shape = (len(block.entries), len(block.sites))
        bras, kets = (
            np.array([words[side] for words in block.entries], dtype=int).reshape(shape) for side in (0, 1)
        )
        values = cast_to_real_if_exact(np.array([to_complex(value) for value in block.entries.values()]))
        return cls(block.sites, bras, kets, values)


@lru_cache(maxsize=32)
def build_numeric_blocks(model: Model) -> dict[str, tuple[tuple[NumericBlock, ...], ...]]:
    """Return the blocks of each term of `model`, indexed by the term's location, then by j % period."""
    model.check_floating_point()
    return {
        term.location: tuple(tuple(map(NumericBlock.from_block, phase)) for phase in term.phases)
        for term in model.terms
    }


def _list_all_blocks(model: Model) -> list[NumericBlock]:
    return [block for phases in build_numeric_blocks(model).values() for phase in phases for block in phase]


def is_real(model: Model) -> bool:
    """Return whether every matrix element of `model` is real."""
    return not any(np.iscomplexobj(block.values) for block in _list_all_blocks(model))


def compute_energy_scale(model: Model) -> float:
    """Return the largest modulus of a matrix element of a non-constant term, or 1 if there is none.

    Tolerances on energies are relative to this scale.
    """
    moduli = (float(np.abs(block.values).max()) for block in _list_all_blocks(model) if block.sites)
    return max(moduli, default=0.0) or 1.0


def iter_chain_blocks(
    model: Model, length: int, boundary: str, parity: int | None = None
) -> Iterator[tuple[list[int], NumericBlock]]:
    """Yield (site indices, block) for each block of the Hamiltonian on a chain of `length` sites.

    `parity` is the total fermion parity, which sets the sign of the terms that wrap around a ring.
    """
    blocks = build_numeric_blocks(model)
    for term, j in model.iter_placements(length, boundary, parity):
        phase = j % len(term.phases)
        if term.location in blocks:
            term_blocks = blocks[term.location][phase]
        else:  # The term was built for this chain: it has a disorder coefficient or a fermion sign.
            term_blocks = tuple(map(NumericBlock.from_block, term.phases[phase]))
        for block in term_blocks:
            yield [(j + offset) % length for offset in block.sites], block


def iter_blocks_with_strings(
    model: Model, length: int, boundary: str
) -> Iterator[tuple[list[int], NumericBlock, bool]]:
    """Yield (site indices, block, has_string) for each block of H on `length` sites with `boundary`.

    The blocks are valid in both fermion parity sectors. `has_string` marks the elements that move a fermion
    between a ring's last and first sites. The caller must multiply those by a Jordan-Wigner string: a factor
    -1 for each fermion on the sites outside the block.
    """
    parities = np.array(model.parities)
    for sites, block in iter_chain_blocks(model, length, boundary, parity=1):
        if not model.has_fermions or sites == sorted(sites):
            yield sites, block, False
            continue
        is_before_wrap = np.array(sites) >= sites[0]
        crossing = (parities[block.bras] + parities[block.kets])[:, is_before_wrap].sum(axis=1) % 2 == 1
        values = np.where(crossing, block.values * -((-1) ** parities[block.kets].sum(axis=1)), block.values)
        for has_string in np.unique(crossing).tolist():
            rows = crossing == has_string
            yield (
                sites,
                NumericBlock(block.sites, block.bras[rows], block.kets[rows], values[rows]),
                has_string,
            )


@lru_cache(maxsize=32)
def compute_energy_unit(model: Model) -> sp.Rational:
    """Return the size of a typical matrix element of the bulk and disorder terms, or 1 if there is none.

    It is sqrt(Σ|h|⁴ / Σ|h|²) over the matrix elements h, rounded to a rational of 6 significant bits.
    """
    blocks = [block for term in model.bulk + model.disorder for phase in term.phases for block in phase]
    values = [value for block in blocks if block.sites for value in block.entries.values()]
    if not values:
        return sp.S.One
    # Dividing exactly first keeps scales such as 1e-400 inside the range of floating point.
    reference = _round_to_six_bits(abs(sp.N(values[0], 5))) or sp.S.One
    magnitudes = np.abs([to_complex(value / reference) for value in values])
    return _round_to_six_bits(reference * sp.Float(np.sqrt((magnitudes**4).sum() / (magnitudes**2).sum())))


def _round_to_six_bits(number: sp.Expr) -> sp.Rational:
    return sp.Rational(sp.Float(number, precision=6))
