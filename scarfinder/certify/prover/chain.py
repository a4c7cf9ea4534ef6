"""A claim over its exact field: sparse tensors and terms, and the lengths that it covers.

A tensor is a Vector {(row, word, column): value}, and a matrix is a Vector {(row, column): value}. Words
consist of the kernel's physical indices.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from scarfinder import kernel
from scarfinder.certify.prover.tree_search import Deadline, SearchLimitError, iter_leaves
from scarfinder.certify.theorem import encode_theorem, get_placement, list_terms
from scarfinder.errors import InputError
from scarfinder.exact.extension import FieldElement, Scalar
from scarfinder.exact.field import Field
from scarfinder.exact.linear import ONE, ZERO, Vector, sum_by_key
from scarfinder.model.claim import Claim
from scarfinder.model.operators import Word
from scarfinder.model.terms import Term

_MAX_SUPPORT_SIZE = 60_000  # words times sites, of one ring's support that is enumerated

type FieldBlock = tuple[Word, Vector]  # the offsets of a block's sites from j, and {(bra, ket): value}


@dataclass(frozen=True)
class ChainTensor:
    """One tensor of the chain, or a boundary vector, which has no site.

    Attributes:
        name: The kernel's name for it, such as "cell0" or "left".
        rows, columns: Its left and right bond dimensions.
        energy_shift: -(the choice's energy) - spacing w d/dw, applied to `entries`; see `kernel.TensorData`.
    """

    name: str
    site_count: int
    rows: int
    columns: int
    entries: Vector
    energy_shift: Vector

    @cached_property
    def matrices(self) -> dict[Word, dict[int, list[tuple[int, Scalar]]]]:
        """{word: {row: [(column, value)]}}, with the words in increasing order."""
        matrices: dict[Word, dict[int, list[tuple[int, Scalar]]]] = {}
        for (row, word, column), value in sorted(self.entries.items(), key=lambda item: item[0][1]):
            matrices.setdefault(word, {}).setdefault(row, []).append((column, value))
        return matrices

    def multiply_word(self, matrix: Vector, word: Word) -> Vector:
        """Return `matrix` times this tensor's matrix for `word`."""
        entries_by_row = self.matrices.get(word, {})
        return sum_by_key(
            ((row, column), value * entry)
            for (row, bond), value in matrix.items()
            for column, entry in entries_by_row.get(bond, ())
        )


def contract_tensors(first: Vector, second: Vector) -> Vector:
    """Return the matrix product of two tensors, with the sites of `first` to the left."""
    return sum_by_key((key, left * right) for key, left, right in kernel.contract_tensors(first, second))


def create_identity(size: int) -> Vector:
    """Return the identity matrix with `size` rows."""
    return {(index, index): ONE for index in range(size)}


def compute_trace(matrix: Vector) -> Scalar:
    """Return the sum of the diagonal entries of `matrix`."""
    return sum((value for (row, column), value in matrix.items() if row == column), ZERO)


def multiply_word(matrix: Vector, tensors: Sequence[ChainTensor], word: Word) -> Vector:
    """Return `matrix` times the matrices of `tensors` for `word`, which spans all their sites."""
    for tensor in tensors:
        matrix = tensor.multiply_word(matrix, word[: tensor.site_count])
        word = word[tensor.site_count :]
    return matrix


def get_min_length(claim: Claim) -> int:
    """Return the `from_length` of `claim`, raised on a ring to the width of its widest term or pattern."""
    if claim.boundary != "ring":
        return claim.from_length
    widths = [term.width for term in list_terms(claim)] + [len(pattern) for pattern in claim.model.forbid]
    return max(claim.from_length, *widths)


class FieldRing:
    """An adapter that gives a `Field` the interface of `kernel.Ring`, so that the search can run the kernel.

    The theorem that it parses has SymPy scalars instead of text, and work is limited by `deadline` alone.
    """

    one = ONE

    def __init__(self, field: Field, tower_symbol: sp.Symbol | None, deadline: Deadline) -> None:
        self.field = field
        self.deadline = deadline
        self._tower_variable = None
        for index, generator in enumerate(field.generators):
            if generator.value == tower_symbol:
                self._tower_variable = field.extension.get_variable_index(index)

    def parse(self, value: sp.Expr | str) -> Scalar:
        """Return `value` as an element of the field. The only text is the kernel's default, "0"."""
        return ZERO if isinstance(value, str) else self.field.convert(value)

    parse_constant = parse

    def count_work(self, work: int) -> None:
        """Check the deadline; `work` is ignored."""
        self.deadline.check()

    def sum_products(self, *sources: kernel.Products) -> Vector:
        """Return {key: the sum of first * second} over all (key, first, second), without the zero sums."""
        return sum_by_key((key, first * second) for source in sources for key, first, second in source)

    def compute_dot(self, pairs: Iterable[tuple[Scalar, Scalar]]) -> Scalar:
        """Return the sum of first * second over `pairs`."""
        return sum((first * second for first, second in pairs), ZERO)

    def differentiate(self, value: Scalar) -> Scalar:
        """Return w d/dw of `value`, for the tower's symbol w."""
        index = self._tower_variable
        if index is None or not isinstance(value, FieldElement):
            return ZERO
        extension = self.field.extension
        numerator, denominator = value.numerator, value.denominator
        derivative = numerator.derivative(index) * denominator - numerator * denominator.derivative(index)
        return extension.create_fraction(derivative * extension.variables[index], denominator * denominator)


class ExactChain:
    """The Hamiltonian and the state of `claim`, with entries in an exact field.

    Args:
        field: A field that contains the claim's scalars. By default one is built.

    Attributes:
        kernel_chain: The same data as the kernel parses it, over a `FieldRing`.
        head, cell, tail: Their tensors. On an open chain `head` begins with the left boundary vector, and
            `tail` ends with the right one. With a momentum they give the trace whose translations are summed.
        phase: exp(i k) for a momentum k, and otherwise None.
        period: The period of the coefficients of H, in sites.
        twists: The boundary conditions to prove: (False,), or (False, True) on a ring of fermions. True
            means that a fermion that crosses the boundary bond takes the sign -1.
        terms, disorder: The terms of H other than the disorder terms; the disorder terms.
        lengths: The lengths that the claim covers.
        first_cell_count, cell_count_step: The same progression, in cells.

    Raises:
        InputError: The claim has both a momentum and choices, or a tower that is not rational in its symbol.
    """

    def __init__(self, claim: Claim, deadline: Deadline | None = None, field: Field | None = None) -> None:
        if claim.momentum is not None and claim.has_choices:
            raise InputError("a momentum together with choices is not treated")
        self.claim = claim
        self.model = claim.model
        self.deadline = deadline or Deadline()
        scalars: dict[sp.Expr, sp.Expr] = {}
        claim_with_min_length = replace(claim, from_length=get_min_length(claim))
        theorem = encode_theorem(claim_with_min_length, lambda value: scalars.setdefault(value, value))
        tower_symbol = sp.Symbol(claim.tower.symbol) if claim.tower else None
        if tower_symbol is not None:
            if not all(value.is_rational_function(tower_symbol) for value in scalars):
                raise InputError(
                    f"a tower's entries must be polynomials in {tower_symbol}, or ratios of them"
                )
            scalars[tower_symbol] = tower_symbol
        self.field = field or Field(scalars, self.deadline.check)
        parsed = self.kernel_chain = kernel.Chain(FieldRing(self.field, tower_symbol, self.deadline), theorem)
        self.is_ring = parsed.is_ring
        self.period = parsed.period
        self.phase = parsed.momentum_phase
        self.energy_constant = parsed.energy_constant
        self.energy_density = parsed.energy_density
        self.twists = (False, True) if self.is_ring and self.model.has_fermions else (False,)
        self.terms = tuple(term for term in list_terms(claim) if get_placement(term) != "disorder")
        self.disorder = self.model.disorder
        tensors = self._build_tensors()
        self.head = [tensors[name] for name in parsed.head]
        self.cell = [tensors[name] for name in parsed.cell]
        self.tail = [tensors[name] for name in parsed.tail]
        self.lengths = kernel.Progression(parsed.first_length, parsed.length_step)
        self.first_cell_count = self.get_cell_count(parsed.first_length)
        self.cell_count_step = parsed.length_step // parsed.count_sites(parsed.cell)
        self._blocks = {term.location: self._convert_term(term) for term in list_terms(claim)}

    def _build_tensors(self) -> dict[str, ChainTensor]:
        """Return the kernel's tensors by name, with the bond dimensions that the claim gives them."""
        claim, parsed = self.claim, self.kernel_chain
        shapes = [(tensor.rows, tensor.columns) for tensor in claim.head + claim.cell + claim.tail]
        if claim.left and claim.right:
            shapes = [(1, len(claim.left)), *shapes, (len(claim.right), 1)]
        tensors = {}
        for name, (rows, columns) in zip(parsed.head + parsed.cell + parsed.tail, shapes, strict=True):
            site_count, entries, energy_shift = parsed.tensors[name]
            tensors[name] = ChainTensor(name, site_count, rows, columns, entries, energy_shift)
        return tensors

    def _convert_term(self, term: Term) -> list[list[FieldBlock]]:
        """Return the blocks of `term` over the field, for each value of j modulo its period."""
        phases = []
        for blocks in term.phases:
            converted = []
            for block in blocks:
                elements = sum_by_key(
                    (words, self.field.convert(value)) for words, value in block.entries.items()
                )
                converted.append((block.sites, elements))
            phases.append(converted)
        return phases

    @cached_property
    def mps(self) -> kernel.SingleSiteMps:
        """The state in tensors of one site, with a momentum's sum done."""
        return kernel.SingleSiteMps(self.kernel_chain)

    @cached_property
    def summed_chain(self) -> ExactChain:
        """A chain whose product of tensors is ψ: `self`, or for a momentum a copy built on `mps`."""
        if self.phase is None:
            return self
        bond_indices: dict[Any, int] = {}

        def get_index(bond: Any) -> int:
            return bond_indices.setdefault(bond, len(bond_indices))

        left, cell, right = [
            {
                (get_index(row), word, get_index(column)): value
                for (row, word, column), value in entries.items()
            }
            for entries in (self.mps.left.entries, self.mps.cell[0].entries, self.mps.right.entries)
        ]
        size = len(bond_indices)
        summed = copy.copy(self)
        summed.head = [ChainTensor("left", 0, size, size, left, {})]
        summed.cell = [ChainTensor("cell0", 1, size, size, cell, {})]
        summed.tail = [ChainTensor("right", 0, size, size, right, {})]
        summed.first_cell_count, summed.cell_count_step = self.lengths
        return summed

    def get_blocks(self, term: Term, j: int) -> list[FieldBlock]:
        """Return the blocks of `term` at the site `j`."""
        return self._blocks[term.location][j % len(term.phases)]

    def get_tensors(self, cell_count: int) -> list[ChainTensor]:
        """Return the tensors along the chain of `cell_count` cells."""
        return self.head + self.cell * cell_count + self.tail

    def get_length(self, cell_count: int) -> int:
        """Return the number of sites of the chain of `cell_count` cells."""
        end_sites = sum(tensor.site_count for tensor in self.head + self.tail)
        return end_sites + cell_count * self.cell_site_count

    @property
    def cell_site_count(self) -> int:
        """The number of sites of one cell."""
        return sum(tensor.site_count for tensor in self.cell)

    def get_cell_count(self, length: int) -> int:
        """Return the number of cells in the chain of `length` sites, rounded down."""
        return (length - self.get_length(0)) // self.cell_site_count

    def is_allowed(self, word: Word) -> bool:
        """Return whether `word` has no forbidden pattern inside it."""
        return not self.kernel_chain.has_forbidden_pattern(word)

    def get_parity(self, word: Word) -> int:
        """Return the number of fermions in `word`, modulo 2."""
        return self.kernel_chain.get_parity(word)

    def create_initial_matrix(self) -> Vector:
        """Return the identity on the bond to the left of the first tensor."""
        return create_identity(self.get_tensors(1)[0].rows)

    def iter_support(self, length: int) -> Iterator[Word]:
        """Yield the words of `length` sites on which the trace of the tensors is not zero.

        A momentum's sum over translations is not applied.

        Raises:
            SearchLimitError: There are too many words to enumerate.
        """
        tensors = self.get_tensors(self.get_cell_count(length))
        products = self.iter_products(self.create_initial_matrix(), tensors, prune=False)
        for count, (word, matrix) in enumerate(products):
            if count * length > _MAX_SUPPORT_SIZE:
                raise SearchLimitError
            if compute_trace(matrix):
                yield word

    def iter_products(
        self, matrix: Vector, tensors: Sequence[ChainTensor], prune: bool = True
    ) -> Iterator[tuple[Word, Vector]]:
        """Yield (word, `matrix` times the matrices of `tensors` for it), for words with a nonzero product.

        Args:
            prune: Whether to yield only enough products to span all the others.
        """

        def expand(depth: int, _: None, prefix_product: Vector) -> Iterator[tuple[Word, None, Vector]]:
            tensor = tensors[depth]
            return ((word, None, tensor.multiply_word(prefix_product, word)) for word in tensor.matrices)

        for word, _, product in iter_leaves(None, matrix, len(tensors), expand, self.deadline, prune):
            yield word, product
