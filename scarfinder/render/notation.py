"""The printed names of a claim's tensors, its amplitude, and the tables of its matrices, in any style.

As in Zhang et al., arXiv:2211.05140, a level is a superscript in square brackets, A^[σ]. The tensors of a
short cell are B, C and D, unless its generators use those letters. The head is F and the tail G. Here the
generators are the one or two matrices of which all matrices of the cell are multiples, as in `relations`.

A tensor's key is its name in the prover: left, head0, ..., cell0, ..., tail0, ..., right.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from scarfinder.exact.extension import FieldError, Scalar
from scarfinder.exact.field import Field
from scarfinder.exact.linear import Vector
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import has_choice
from scarfinder.model.operators import Word
from scarfinder.render.relations import (
    Algebra,
    CellMatrices,
    MatrixLabel,
    Quantity,
    build_symbol_table,
    convert_matrix,
)
from scarfinder.render.typeset import ExactValue, Style, Typesetter

SEGMENT_ROLES = {"head": "F", "cell": "A", "tail": "G"}  # each field of a claim, with its tensors' letter
_MAX_LETTERED_TENSORS = 3  # a longer cell has subscripts instead


class NamedValue(NamedTuple):
    """The equation `name` = `value`, whose value is a typeset formula or the rows of a matrix."""

    name: str
    value: str | list[list[ExactValue]]


class _TensorPosition(NamedTuple):
    """The tensor number `offset` of the claim's `segment`: "head", "cell" or "tail"."""

    segment: str
    offset: int


def _add_subscripts(letter: str, *subscripts: str) -> str:
    return f"{letter}_{{{','.join(subscripts)}}}" if subscripts else letter


class Notation:
    """Names and formats the tensors of `claim` in one `style`, with their entries in `field`.

    Attributes:
        symbols: The symbol table, which `typesetter` and `algebra` share.
        tensors: The head's, cell's and tail's tensors, by key.
        matrices: The cell's matrices over the field.
        generators: The cell's generators, or None if the text does not use any.
        generator_quantities: The generators with their letters.
        unused_letters: An infinite iterator over further letters for matrices. Reading one reserves it.
    """

    def __init__(self, claim: Claim, style: Style = "latex", field: Field | None = None) -> None:
        self.model = claim.model
        self._set_claim(claim)
        self.symbols = build_symbol_table(claim)
        self.typesetter = Typesetter(self.symbols, style, claim.model.site, name_roots=style == "latex")
        try:
            self.matrices = CellMatrices(claim, field)
        except FieldError:  # entries beyond the field's limits can still be printed, without relations
            self.matrices = CellMatrices(replace(claim, cell=()))
        self.algebra = Algebra(self.matrices.field, self.typesetter)
        self.generators = self.matrices.generators
        self.unused_letters = map(self.typesetter.format_symbol, self.symbols.iter_matrix_letters())
        self.generator_quantities: list[Quantity] = []
        self._cell_letters: list[str] = []
        if self.generators:
            self.generator_quantities = [
                Quantity(next(self.unused_letters), matrix) for matrix in self.generators.matrices
            ]
        elif 1 < len(claim.cell) <= _MAX_LETTERED_TENSORS:
            self._cell_letters = sorted(islice(self.unused_letters, _MAX_LETTERED_TENSORS))

    def _set_claim(self, claim: Claim) -> None:
        """Store `claim`, and index its tensors by key."""
        self.claim = claim
        self._positions = {
            f"{segment}{offset}": _TensorPosition(segment, offset)
            for segment in SEGMENT_ROLES
            for offset in range(len(getattr(claim, segment)))
        }
        self.tensors = {
            key: getattr(claim, segment)[offset] for key, (segment, offset) in self._positions.items()
        }

    def copy_with_cell(self, claim: Claim) -> Notation:
        """Return a copy for `claim`, which is the same state with a cell of one tensor.

        That tensor gets the next of `unused_letters`, which the copy shares with this notation.
        """
        notation = copy(self)
        notation._set_claim(claim)
        notation.generators = None
        notation._cell_letters = [next(self.unused_letters)]
        return notation

    def list_keys(self, segment: str) -> list[str]:
        """Return the keys of the tensors of `segment`: "head", "cell" or "tail"."""
        return [key for key, position in self._positions.items() if position.segment == segment]

    def format_tensor(self, key: str, choice: int | str | None = None) -> str:
        """Return the printed name of the tensor or boundary vector `key`.

        If the tensor has choices, `choice` is added as a subscript: a number counted from 1, or a symbol.
        """
        typesetter = self.typesetter
        if key in ("left", "right"):
            return key if typesetter.is_plain_text else rf"{typesetter.format_role('v')}_{{\text{{{key}}}}}"
        segment, offset = self._positions[key]
        if segment == "cell" and self._cell_letters:
            letter, subscripts = self._cell_letters[offset], []
        else:
            letter = typesetter.format_role(SEGMENT_ROLES[segment])
            subscripts = [str(offset + 1)] if len(getattr(self.claim, segment)) > 1 else []
        if choice is not None and has_choice(self.tensors[key]):
            subscripts.append(f"({choice})" if typesetter.is_plain_text else str(choice))
        if typesetter.is_plain_text:
            return "".join([letter, *subscripts])
        return _add_subscripts(letter, *subscripts)

    def attach_levels(self, tensor_name: str, levels: Word | str) -> str:
        """Return `tensor_name` with `levels`, a word or typeset text, in square brackets."""
        text = levels if isinstance(levels, str) else self.typesetter.format_word(levels)
        return f"{tensor_name}[{text}]" if self.typesetter.is_plain_text else f"{tensor_name}^{{[{text}]}}"

    def format_matrix_name(self, key: str, label: MatrixLabel) -> str:
        """Return the name of the matrix `label` of the tensor `key`."""
        choice, word = label
        return self.attach_levels(self.format_tensor(key, choice + 1), word)

    def _get_multiples(self, key: str) -> dict[MatrixLabel, tuple[Scalar, int]]:
        """Return {label: (factor, generator index)} for the tensor `key`, or {} without generators."""
        segment, offset = self._positions[key]
        return self.generators.multiples[offset] if self.generators and segment == "cell" else {}

    def get_matrix_quantity(self, key: str, word: Word) -> Quantity:
        """Return the matrix on `word` of the first choice of the tensor `key`.

        If that matrix is a multiple of a generator, return the generator instead, without the factor.
        """
        if multiples := self._get_multiples(key):
            return self.generator_quantities[multiples[0, word][1]]
        matrix = self.tensors[key].options[0].tensor.matrices[word]
        return Quantity(self.format_matrix_name(key, (0, word)), convert_matrix(matrix, self.matrices.field))

    def format_word_with_choices(self, word: Word) -> str:
        """Return a `word` of the prover, whose entries are level + level count · choice, in LaTeX.

        A choice other than the first becomes a subscript.
        """
        pairs = [divmod(entry, self.model.levels) for entry in word]
        if not any(choice for choice, _ in pairs):
            return self.typesetter.format_word(word)
        texts = []
        for choice, level in pairs:
            text = f"{{{self.typesetter.format_word([level])}}}"
            texts.append(f"{text}_{{{choice + 1}}}" if choice else text)
        return r"\,".join(texts)

    def describe_choice_subscripts(self) -> str:
        """Return a space and the legend for `format_word_with_choices`, or "" if the claim has no choices."""
        if not self.claim.has_choices:
            return ""
        return " A subscript on a level gives its choice, unless that is the first."

    def format_amplitude(self) -> str:
        """Return the product of the matrices along the chain, as a trace or between the boundary vectors.

        In LaTeX each matrix is labelled with symbols for its levels and its choice.
        """
        head, cell, tail = map(self.list_keys, SEGMENT_ROLES)
        leading = head + cell * (2 if len(cell) == 1 else 1)
        trailing = (cell[-1:] if len(cell) > 2 else cell) + tail
        if self.typesetter.is_plain_text:
            factors = [*map(self.format_tensor, leading), "...", *map(self.format_tensor, trailing)]
        else:
            trailing_sites = sum(self.tensors[key].span for key in trailing)
            factors = [
                *self._iter_amplitude_factors(leading, 0),
                r"\cdots",
                *self._iter_amplitude_factors(trailing, -trailing_sites),
            ]
        text = " ".join(factors)
        if self.claim.boundary == "open":
            return f"{self.format_tensor('left')} {text} {self.format_tensor('right')}"
        return f"Tr({text})" if self.typesetter.is_plain_text else rf"\operatorname{{Tr}} \big({text}\big)"

    def _iter_amplitude_factors(self, keys: list[str], first_site: int) -> Iterator[str]:
        """Yield the LaTeX of the tensors `keys`, with symbolic levels on the sites from `first_site`.

        A negative site counts back from L.
        """
        boundaries = accumulate((self.tensors[key].span for key in keys), initial=first_site)
        for key, (start, stop) in zip(keys, pairwise(boundaries), strict=True):
            sites = [f"L{site}" if site < 0 else str(site) for site in range(start, stop)]
            levels = [_add_subscripts(self.typesetter.format_role("sigma"), site) for site in sites]
            if len(levels) > 3:
                levels[1:-1] = [r"\cdots"]
            choice = _add_subscripts(self.typesetter.format_role("c"), sites[0])
            yield self.attach_levels(self.format_tensor(key, choice), " ".join(levels))

    def to_rows(self, matrix: Vector, shape: tuple[int, int]) -> list[list[ExactValue]]:
        """Return the sparse `matrix` over the field as dense rows of SymPy values, of the given `shape`."""
        to_sympy = self.matrices.field.to_sympy
        return [
            [to_sympy(matrix.get((row, (), column), 0)) for column in range(shape[1])]
            for row in range(shape[0])
        ]

    def _iter_tables(self, key: str) -> Iterator[list[NamedValue]]:
        """Yield the nonzero matrices of the tensor `key`, as one list of `NamedValue` for each choice."""
        for choice, (tensor, _) in enumerate(self.tensors[key].options):
            labels = [(choice, word) for word, matrix in tensor.matrices.items() if matrix.todok()]
            yield [
                NamedValue(self.format_matrix_name(key, label), self._get_table_value(key, label))
                for label in labels
            ]

    def _get_table_value(self, key: str, label: MatrixLabel) -> str | list[list[ExactValue]]:
        """Return the rows of the matrix `label` of the tensor `key`, or its text in terms of a generator."""
        multiples = self._get_multiples(key)
        if label not in multiples:
            choice, word = label
            return self.tensors[key].options[choice].tensor.matrices[word].tolist()
        factor, generator_index = multiples[label]
        multiple = self.algebra.combine([(factor, self.generator_quantities[generator_index])])
        matrix = self.matrices.tensors[self._positions[key].offset][label]
        self.algebra.format_equation(Quantity(key, matrix), multiple)  # raises unless they are equal
        return multiple.text

    def format_phase(self, steps: int | str) -> str:
        """Return exp(i k `steps`), for the momentum k and a number of translations or its symbol."""
        typesetter = self.typesetter
        factors = [typesetter.format_number("I"), typesetter.format_role("k")]
        if isinstance(steps, str):
            factors.append(steps)
        elif steps != 1:
            factors.insert(0, str(steps))
        exponent = " ".join(factors)
        if typesetter.is_plain_text:
            return f"exp({exponent})"
        return rf"\exp({exponent})" if self.symbols.is_user_letter("e") else f"e^{{{exponent}}}"

    def format_choice_energy(self, tensor_name: str) -> str:
        """Return ε(`tensor_name`), the symbol for the energy of that tensor's choice."""
        return f"{self.typesetter.format_role('epsilon')}({tensor_name})"

    def list_choice_energies(self) -> list[NamedValue]:
        """Return the energy of each choice of each tensor that has choices."""
        return [
            NamedValue(
                self.format_choice_energy(self.format_tensor(key, choice)),
                self.typesetter.format_number(energy),
            )
            for key, tensor in self.tensors.items()
            if has_choice(tensor)
            for choice, (_, energy) in enumerate(tensor.options, 1)
        ]

    def build_cell_tables(self) -> list[list[NamedValue]]:
        """Return a table of matrices for each tensor and choice of the cell, followed by the generators."""
        tables = [table for key in self.list_keys("cell") for table in self._iter_tables(key)]
        if not self.generators:
            return tables
        shape = self.matrices.shapes[0]
        generators = [
            NamedValue(generator.text, self.to_rows(generator.value, shape))
            for generator in self.generator_quantities
        ]
        return [tables[0] + generators] if len(tables) == 1 else [*tables, generators]

    def build_end_tables(self) -> list[list[NamedValue]]:
        """Return a table for each tensor and choice of the head and tail, and one of the boundary vectors."""
        keys = self.list_keys("head") + self.list_keys("tail")
        tables = [table for key in keys for table in self._iter_tables(key)]
        left, right = self.claim.left, self.claim.right
        if left and right:
            right_rows = [list(right)] if self.typesetter.is_plain_text else [[entry] for entry in right]
            left_vector = NamedValue(self.format_tensor("left"), [list(left)])
            right_vector = NamedValue(self.format_tensor("right"), right_rows)
            tables.append([left_vector, right_vector])
        return tables

    def format_relations(self) -> list[str]:
        """Return the verified equations among the cell's generators, or else among its matrices.

        Returns [] if all matrices are 1 × 1.
        """
        matrices, typesetter = self.matrices, self.typesetter
        if self.generators:
            letters = [quantity.text for quantity in self.generator_quantities]
            return matrices.format_relations(
                self.generators.to_cell(), typesetter, lambda _, index: letters[index]
            )
        if set(matrices.shapes) == {(1, 1)}:  # scalars, whose relations are evident from the tables
            return []
        return matrices.format_relations(
            matrices.tensors,
            typesetter,
            lambda offset, label: self.format_matrix_name(f"cell{offset}", label),
        )
