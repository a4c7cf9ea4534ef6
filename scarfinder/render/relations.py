"""Equations among a state's matrices, verified in exact arithmetic as they are written.

Each side is a `Quantity`, which has both a text and an exact value, and each operation of `Algebra` updates
both. So a false equation cannot be printed.

The relations of a cell are the linear dependences of its short products. Where it consists of two matrices
and their multiples, those two generators get letters, as B and D do in Zhang et al., arXiv:2211.05140. The
relations then read D² = 0 and BDB = BBB.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple

import sympy as sp

from scarfinder.certify.prover.chain import contract_tensors
from scarfinder.exact.extension import Scalar
from scarfinder.exact.field import Field
from scarfinder.exact.linear import (
    ONE,
    Echelon,
    Vector,
    add_scaled,
    estimate_division_cost,
    find_proportionality_factor,
    scale_vector,
    sum_by_key,
)
from scarfinder.model.claim import Claim
from scarfinder.model.operators import Word
from scarfinder.model.syntax import format_word
from scarfinder.render.symbol_table import SymbolTable
from scarfinder.render.typeset import Typesetter

_MAX_FACTORS = 3  # of a product
_MAX_RELATIONS = 16
_MAX_TERMS = 3  # on the right side. Longer relations mostly follow from the finite χ alone
_MAX_PRINTED_TERMS = 2  # on the right side, in a document
_MAX_PRODUCTS = 60  # of one length: tensors with more independent products have no useful relation
_MAX_GENERATORS = 2  # with more, a level identifies a matrix better than a letter does

type MatrixLabel = tuple[int, Word]  # the choice and the levels of one matrix of a tensor


@dataclass(frozen=True)
class Quantity:
    """Typeset `text` and its `value`, a sparse tensor {(row, word, column): entry}.

    A matrix has only the empty word.
    """

    text: str
    value: Vector

    @property
    def is_matrix(self) -> bool:
        return not any(word for _, word, _ in self.value)


ZERO_QUANTITY = Quantity("0", {})


def convert_matrix(matrix: sp.MatrixBase, field: Field) -> Vector:
    """Return the nonzero entries of `matrix` as elements of `field`, keyed by (row, (), column)."""
    return sum_by_key(
        ((row, (), column), field.convert(entry)) for (row, column), entry in matrix.todok().items()
    )


class FalseEquationError(ArithmeticError):
    """The two sides of an equation have different values. Uncaught, it means a bug in a readable proof."""


@dataclass(frozen=True)
class Algebra:
    """Operations on quantities whose entries are in `field` and whose texts come from `typesetter`."""

    field: Field
    typesetter: Typesetter

    def multiply(self, factors: Iterable[Quantity]) -> Quantity:
        """Return the contraction of `factors`, printed as D² for one matrix twice, and otherwise as BDB."""
        factors = list(factors)
        texts = [factor.text for factor in factors]
        are_letters = all(len(text) == 1 for text in texts)
        if are_letters and texts == texts[:1] * 2 and factors[0].is_matrix:
            text = texts[0] + ("²" if self.typesetter.style == "unicode" else "^2")
        else:
            text = ("" if are_letters and self.typesetter.is_plain_text else " ").join(texts)
        return Quantity(text, reduce(contract_tensors, (factor.value for factor in factors)))

    def combine(self, terms: Iterable[tuple[Scalar, Quantity]]) -> Quantity:
        """Return the linear combination Σ coefficient · quantity over `terms`."""
        total: Vector = {}
        printed_terms = []
        for coefficient, term in terms:
            add_scaled(total, coefficient, term.value)
            printed_terms.append((self.field.to_sympy(coefficient), term.text))
        return Quantity(self.typesetter.format_linear_combination(printed_terms, spaced=True), total)

    def format_equation(self, left: Quantity, right: Quantity) -> str:
        """Return the text of `left` = `right`. Raises FalseEquationError if their values differ."""
        text = f"{left.text} = {right.text}"
        if left.value != right.value:
            raise FalseEquationError(text)
        return text


@dataclass(frozen=True)
class Relation:
    """An equation between products of the cell's matrices, as ASCII `text` and as `latex`.

    It is true in every gauge.
    """

    text: str
    latex: str


class _Dependence(NamedTuple):
    """`product` = Σ coefficient · other product, over `expansion`.

    A product has one matrix key for each tensor, from the tensor `start` of the cell on.
    """

    start: int
    product: tuple[Any, ...]
    expansion: dict[tuple[Any, ...], Scalar]


def _iter_dependences(cell: Sequence[Mapping[Any, Vector]]) -> Iterator[_Dependence]:
    """Yield the linear dependences among products of up to `_MAX_FACTORS` matrices of `cell`, shortest first.

    `cell` has a mapping from keys to matrices for each tensor. A product is tested only if it is independent
    without its first factor, and without its last. Dependences with more than `_MAX_TERMS` other products are
    skipped.
    """
    tensor_count = len(cell)
    independent: list[dict[tuple, Vector]] = [{(): {}} for _ in cell]
    for length in range(_MAX_FACTORS):
        next_independent: list[dict[tuple, Vector]] = [{} for _ in cell]
        for start in range(tensor_count):
            last_tensor, echelon = cell[(start + length) % tensor_count], Echelon()
            products = [(*prefix, key) for prefix in independent[start] for key in last_tensor]
            products = [
                product for product in products if product[1:] in independent[(start + 1) % tensor_count]
            ]
            if len(products) > _MAX_PRODUCTS:
                continue
            for product in products:
                matrix = last_tensor[product[-1]]
                if length:
                    matrix = contract_tensors(independent[start][product[:-1]], matrix)
                remainder, coefficients = echelon.add(matrix, {product: -ONE})
                if remainder:
                    next_independent[start][product] = matrix
                elif len(coefficients) <= _MAX_TERMS + 1:
                    expansion = {
                        other: coefficients[other] for other in sorted(coefficients) if other != product
                    }
                    yield _Dependence(start, product, expansion)
        independent = next_independent


@dataclass(frozen=True)
class CellGenerators:
    """A few `matrices` of which all matrices of a cell are multiples.

    Attributes:
        matrices: The generators.
        multiples: For each tensor, from the label of a matrix to (factor, index of its generator).
    """

    matrices: list[Vector]
    multiples: list[dict[MatrixLabel, tuple[Scalar, int]]]

    def to_cell(self) -> list[dict[int, Vector]]:
        """Return, for each tensor, the generators that occur in it, by index."""
        return [{index: self.matrices[index] for _, index in tensor.values()} for tensor in self.multiples]

    def rescale(self, generator_index: int, scale: Scalar) -> CellGenerators:
        """Return the same cell, with the generator `generator_index` multiplied by `scale`."""
        matrices = list(self.matrices)
        matrices[generator_index] = scale_vector(matrices[generator_index], scale)
        multiples = [
            {
                label: (factor / scale if index == generator_index else factor, index)
                for label, (factor, index) in tensor.items()
            }
            for tensor in self.multiples
        ]
        return CellGenerators(matrices, multiples)


class CellMatrices:
    """The nonzero matrices of each tensor of the cell of `claim`.

    Attributes:
        field: Contains all their entries. By default it is the least field that does.
        shapes: The (row count, column count) of each tensor's matrices.
        tensors: For each tensor, its matrices by label.
    """

    def __init__(self, claim: Claim, field: Field | None = None) -> None:
        tables = [
            {
                (choice, word): matrix
                for choice, (tensor, _) in enumerate(cell_tensor.options)
                for word, matrix in tensor.matrices.items()
            }
            for cell_tensor in claim.cell
        ]
        self.field = field or Field(
            entry for table in tables for matrix in table.values() for entry in matrix.values()
        )
        self.shapes = [(tensor.rows, tensor.columns) for tensor in claim.cell]
        self.tensors: list[dict[MatrixLabel, Vector]] = [
            {
                label: entries
                for label, matrix in table.items()
                if (entries := convert_matrix(matrix, self.field))
            }
            for table in tables
        ]

    def _has_symbolic_denominator(self, values: Sequence[Scalar]) -> bool:
        return not self.field.is_constant(self.field.compute_common_denominator(values))

    def _factor_out_first_entry(self, matrix: Vector) -> tuple[Scalar, Vector]:
        """Return (first entry, `matrix` divided by it), or (1, `matrix`) if the quotient is rejected.

        It is rejected if it has a symbolic denominator, or a larger maximum `estimate_division_cost`.
        """
        first = matrix[min(matrix)]
        quotient = scale_vector(matrix, 1 / first)
        quotient_cost, cost = (max(map(estimate_division_cost, m.values())) for m in (quotient, matrix))
        if quotient_cost <= cost and not self._has_symbolic_denominator(list(quotient.values())):
            return first, quotient
        return ONE, matrix

    def _match_generator(self, matrix: Vector, generators: Sequence[Vector]) -> tuple[Scalar, int] | None:
        """Return (factor, index) of the first of `generators` of which `matrix` is a multiple, or None.

        A factor with a symbol in its denominator is not accepted.
        """
        for index, generator in enumerate(generators):
            factor = find_proportionality_factor(matrix, generator)
            if factor and not self._has_symbolic_denominator([factor]):
                return factor, index
        return None

    @cached_property
    def generators(self) -> CellGenerators | None:
        """One or two matrices of which all matrices of the cell are multiples, or None.

        It is also None unless they shorten the text: one of their products must vanish, or they must satisfy
        some relation and one of them must occur twice in the cell.
        """
        if len(set(self.shapes)) != 1 or self.shapes[0] == (1, 1):
            return None
        generators = CellGenerators([], [{} for _ in self.tensors])
        for tensor, multiples in zip(self.tensors, generators.multiples, strict=True):
            for label, matrix in tensor.items():
                multiple = self._match_generator(matrix, generators.matrices)
                if multiple is None:
                    factor, generator = self._factor_out_first_entry(matrix)
                    multiple = factor, len(generators.matrices)
                    generators.matrices.append(generator)
                if len(generators.matrices) > _MAX_GENERATORS:
                    return None
                multiples[label] = multiple
        has_recurrence = sum(map(len, self.tensors)) > len(generators.matrices)
        dependences = _iter_dependences(generators.to_cell())
        if any(has_recurrence or not dependence.expansion for dependence in dependences):
            return self._normalise_generators(generators)
        return None

    def _normalise_generators(self, generators: CellGenerators) -> CellGenerators:
        """Return `generators` with the last one scaled so that a relation such as BDB = c BBB has c = 1."""
        last = len(generators.matrices) - 1
        for _, product, expansion in _iter_dependences(generators.to_cell()):
            if len(expansion) == 1:
                ((other, factor),) = expansion.items()
                if product.count(last) - other.count(last) == 1 and self.field.is_constant(factor):
                    return generators.rescale(last, 1 / factor)
        return generators

    def format_relations[K](
        self,
        cell: Sequence[Mapping[K, Vector]],
        typesetter: Typesetter,
        format_name: Callable[[int, K], str],
        max_terms: int = _MAX_PRINTED_TERMS,
    ) -> list[str]:
        """Return the distinct relations of `cell`, each verified as it is typeset.

        Args:
            cell: Either `tensors` or `generators.to_cell()`.
            typesetter: Formats the coefficients.
            format_name: Returns the name of a matrix, from its tensor's index and its key in `cell`.
            max_terms: The most terms on a right side.
        """
        algebra = Algebra(self.field, typesetter)

        def multiply_matrices(start: int, keys: tuple[K, ...]) -> Quantity:
            positions = (((start + offset) % len(cell), key) for offset, key in enumerate(keys))
            return algebra.multiply(Quantity(format_name(k, key), cell[k][key]) for k, key in positions)

        equations = []
        dependences = (
            dependence for dependence in _iter_dependences(cell) if len(dependence.expansion) <= max_terms
        )
        for start, product, expansion in islice(dependences, _MAX_RELATIONS):
            # With its denominators cleared, the relation is also true where a denominator vanishes.
            coefficients, scale = list(expansion.values()), ONE
            if self._has_symbolic_denominator(coefficients):
                scale = self.field.compute_common_denominator(coefficients)
            right = algebra.combine(
                (coefficient * scale, multiply_matrices(start, other))
                for other, coefficient in expansion.items()
            )
            left = algebra.combine([(scale, multiply_matrices(start, product))])
            equations.append(algebra.format_equation(left, right))
        return list(dict.fromkeys(equations))


def build_symbol_table(claim: Claim) -> SymbolTable:
    """Return the symbol table for the model of `claim`, its free symbols and the symbol of its tower."""
    tower_symbols = [claim.tower.symbol] if claim.tower else []
    return SymbolTable(claim.model.data, [*claim.symbols, *tower_symbols])


def relations(claim: Claim) -> list[Relation]:
    """Return the simplest relations among products of up to three matrices of the cell of `claim`.

    They are computed exactly. A0[1] is the matrix of the cell's first tensor at level 1, and A0(1)[1] is
    that of its second choice.
    """
    matrices, symbols = CellMatrices(claim), build_symbol_table(claim)
    ascii_typesetter = Typesetter(symbols, "ascii")
    latex_typesetter = Typesetter(symbols, "latex", claim.model.site)

    def format_subscript(tensor_index: int, choice: int) -> str:
        position = str(tensor_index) if len(claim.cell) > 1 else ""
        return f"{position}({choice})" if len(claim.cell[tensor_index].options) > 1 else position

    def format_text_name(tensor_index: int, label: MatrixLabel) -> str:
        choice, word = label
        subscript = format_subscript(tensor_index, choice)
        return f"{ascii_typesetter.format_role('A')}{subscript}[{format_word(word, claim.model.levels)}]"

    def format_latex_name(tensor_index: int, label: MatrixLabel) -> str:
        choice, word = label
        name = latex_typesetter.format_role("A")
        if subscript := format_subscript(tensor_index, choice):
            name += f"_{{{subscript}}}"
        return f"{name}^{{[{latex_typesetter.format_word(word)}]}}"

    texts = matrices.format_relations(matrices.tensors, ascii_typesetter, format_text_name, _MAX_TERMS)
    formulas = matrices.format_relations(matrices.tensors, latex_typesetter, format_latex_name, _MAX_TERMS)
    return [Relation(text, latex) for text, latex in zip(texts, formulas, strict=True)]
