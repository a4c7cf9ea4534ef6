"""Proofs from equations on windows of a few tensors: their shared parts, and the proof term by term.

A `Window` is a tuple of (tensor key, first site), for consecutive tensors of the chain.
A ring of fermions has two sectors of windows: one for odd parity, and one for even parity, in which the
seam gives a sign. The prover prefixes the key of the tensor after such a seam with "|".
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

from scarfinder.certify.prover.chain import contract_tensors
from scarfinder.certify.prover.windows import PositionedTerm, Window, Windows
from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import ONE, add_scaled, find_proportionality_factor
from scarfinder.model.claim_tensors import has_choice
from scarfinder.render.document import Display, DocumentBlock, make_paragraph
from scarfinder.render.notation import Notation
from scarfinder.render.phrases import join_phrases
from scarfinder.render.relations import ZERO_QUANTITY, Quantity
from scarfinder.render.sections import format_term_name
from scarfinder.render.typeset import ExactValue, Precedence

_MAX_INLINE_EQUATIONS = 6  # of one kind; more go to the appendix
_MAX_APPENDIX_EQUATIONS = 40  # of one kind


def _strip_seam_marker(key: str) -> str:
    return key.lstrip("|")


def is_bulk_window(window: Window) -> bool:
    """Return whether all tensors of `window` belong to the cell."""
    return all(_strip_seam_marker(key).startswith("cell") for key, _ in window)


class LocalProof:
    """The base of the proofs on windows. `sectors` has the windows of each parity of the chain."""

    def __init__(self, sectors: Sequence[Windows], notation: Notation) -> None:
        self.sectors, self.notation = sectors, notation
        self.windows, self.chain = sectors[0], sectors[0].chain
        self.algebra, self.typesetter = notation.algebra, notation.typesetter
        self._deferred_blocks: list[DocumentBlock] = []

    def build_appendix(self) -> Iterator[DocumentBlock]:
        """Yield the equations that `build_proof` has deferred."""
        yield from self._deferred_blocks

    def _multiply_tensors(self, window: Window, marks_seam: bool = False) -> Quantity:
        """Return the product of the tensors of `window`, with a bar at an inner seam if `marks_seam`."""
        names = []
        for position, (key, _) in enumerate(window):
            name = self.notation.format_tensor(_strip_seam_marker(key))
            names.append(rf"\mid {name}" if marks_seam and position > 0 and "|" in key else name)
        return Quantity(" ".join(names), self.windows.compute_product(window))

    def _apply_terms(
        self, window: Window, terms: Sequence[PositionedTerm], energy_share: Scalar, shifted_count: int
    ) -> Quantity:
        """Return (Σ `terms` - `energy_share`) applied to the tensors of `window`, as text and exact value.

        On each of the first `shifted_count` tensors, the energy of its choice and the tower's operator Δ w
        ∂/∂w are subtracted too. Δ is the tower's spacing, and w its symbol.
        """
        windows, notation, typesetter = self.windows, self.notation, self.typesetter
        tensors, first_site = self._multiply_tensors(window, marks_seam=True), window[0][1]
        value = windows.apply_terms(list(terms), first_site, tensors.value, windows.find_twist_site(window))
        if energy_share:
            add_scaled(value, -energy_share, tensors.value)
        for position in range(shifted_count):
            shift = windows.compute_energy_shift(window[position:])
            if position:
                shift = contract_tensors(windows.compute_product(window[:position]), shift)
            add_scaled(value, ONE, shift)

        operator_terms: list[tuple[ExactValue, str]] = [
            (1, format_term_name(self.chain.model, term, first_site + j)) for term, j in terms
        ]
        for key in (_strip_seam_marker(key) for key, _ in window[:shifted_count]):
            if key in notation.tensors and has_choice(notation.tensors[key]):
                operator_terms.append((-1, notation.format_choice_energy(notation.format_tensor(key))))
        if energy_share:
            operator_terms.append((-self.chain.field.to_sympy(energy_share), ""))
        summands = []
        if operator_terms:
            operator = typesetter.format_linear_combination(operator_terms)
            if len(operator_terms) > 1 or not terms:
                operator = rf"\big({operator}\big)"
            summands.append((1, rf"{operator} \cdot ({tensors.text})"))
        tower = self.chain.claim.tower
        shifted_tensors = (windows.get_tensor(window, position) for position in range(shifted_count))
        if tower and any(tensor.energy_shift for tensor in shifted_tensors):
            w = typesetter.format_number(tower.symbol, Precedence.ATOM)
            derivative = (
                rf"@Delta \, {w} \, \partial_{{{w}}}({self._multiply_tensors(window[:shifted_count]).text})"
            )
            if window[shifted_count:]:
                derivative += rf" \, {self._multiply_tensors(window[shifted_count:]).text}"
            summands.append((-1, derivative))
        return Quantity(typesetter.format_linear_combination(summands), value)

    def _format_window_equation(self, window: Window, left: Quantity, right: Quantity) -> str:
        """Return the text of `left` = `right`, after verifying it on the allowed words.

        If the chain's period exceeds 1, the first site of `window` is appended in square brackets.

        Raises:
            FalseEquationError: The two sides differ.
        """

        def drop_forbidden_words(side: Quantity) -> Quantity:
            allowed = {
                index: entry for index, entry in side.value.items() if self.windows.is_allowed(index[1])
            }
            return Quantity(side.text, allowed)

        text = self.algebra.format_equation(drop_forbidden_words(left), drop_forbidden_words(right))
        return rf"{text} \quad [{window[0][1]}]" if self.chain.period > 1 else text

    def _build_equation_list(
        self, sentence: str, appendix_title: str, equations: Iterable[str], lead: str = ""
    ) -> Iterator[DocumentBlock]:
        """Yield `sentence`, after the bold `lead`, and then the distinct `equations`.

        If there are more than `_MAX_INLINE_EQUATIONS`, they are stored for `build_appendix` instead, under
        `appendix_title`, and truncated to `_MAX_APPENDIX_EQUATIONS`.
        """
        distinct = list(dict.fromkeys(equations))
        if len(distinct) <= _MAX_INLINE_EQUATIONS:
            yield make_paragraph(f"{sentence}:", lead=lead)
            yield Display(distinct)
            return
        yield make_paragraph(f"{sentence}, by the {len(distinct)} equations in the appendix.", lead=lead)
        self._deferred_blocks += [
            make_paragraph(lead=appendix_title),
            Display(distinct[:_MAX_APPENDIX_EQUATIONS]),
        ]
        if (omitted_count := len(distinct) - _MAX_APPENDIX_EQUATIONS) > 0:
            self._deferred_blocks.append(make_paragraph(f"and {omitted_count} more of the same kind."))

    def _describe_notation(self) -> str:
        """Return the sentences that explain how to read an equation on a window."""
        chain = self.chain
        first_site = "0" if chain.period == 1 else f"the number in square brackets, modulo {chain.period}"
        sentences = [
            f"A dot applies an operator to a product of tensors, whose sites count from {first_site}."
        ]
        if chain.model.forbid:
            sentences.append("Forbidden words are dropped from both sides.")
        if len(self.sectors) > 1:
            sentences.append(
                "A bar marks the seam of a ring with an even number of fermions, where one that crosses it "
                "gives the sign $-1$. With an odd number the seam is a bond like any other."
            )
        if chain.claim.has_choices:
            sentences.append("An equation holds for every choice of each tensor in it.")
        return " ".join(sentences)

    def _list_vanishing_products(self) -> list[str]:
        """Return equations such as D² = 0 for the matrices on every forbidden pattern.

        Returns [] unless the claim is a single MPS of one-site tensors, all those products vanish, and there
        are at most `_MAX_INLINE_EQUATIONS` of them.
        """
        tensors = self.windows.tensors
        if not self.chain.claim.is_single_mps or any(tensor.site_count > 1 for tensor in tensors.values()):
            return []
        equations: dict[str, None] = {}
        for window, pattern in product(self.windows.all, self.chain.model.forbid):
            if len(window) < len(pattern):
                continue
            matrices_by_site = []
            for (key, _), levels in zip(window[: len(pattern)], pattern, strict=True):
                words = (word for word in tensors[key].matrices if word and word[0] in levels)
                matrices = (self.notation.get_matrix_quantity(key, word) for word in words)
                matrices_by_site.append({matrix.text: matrix for matrix in matrices}.values())
            for factors in product(*matrices_by_site):
                matrix_product = self.algebra.multiply(factors)
                if matrix_product.value:
                    return []
                equations[self.algebra.format_equation(matrix_product, ZERO_QUANTITY)] = None
                if len(equations) > _MAX_INLINE_EQUATIONS:
                    return []
        return list(equations)

    def _build_constraint_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proof that Π ψ = ψ, if the model has a constraint."""
        if not self.chain.model.forbid:
            return
        if equations := self._list_vanishing_products():
            zeros = join_phrases([f"${equation}$" for equation in equations])
            reason = f"Since {zeros}, a forbidden configuration has no amplitude."
        else:
            reason = (
                f"Every product of {self.windows.size} neighbouring tensors is zero on the forbidden words."
            )
        yield make_paragraph(rf"{reason} So $@Pi @psi = @psi$.", lead="The constraint")

    def _build_disorder_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proof that each disorder term annihilates the state, if the model has any."""
        equations = [
            self._format_window_equation(window, self._apply_terms(window, [term], 0, 0), ZERO_QUANTITY)
            for windows in self.sectors
            for window in windows.all
            for term in windows.iter_terms(window, disorder=True)
        ]
        if equations:
            sentence = (
                "Each of its terms annihilates the tensors under it, so its coefficient does not matter"
            )
            yield from self._build_equation_list(sentence, "The disorder", equations, lead="The disorder")

    def _describe_short_rings(self) -> str:
        """Return a space and a sentence on the claimed rings that are shorter than a window, or ""."""
        chain = self.chain
        cell_counts = range(chain.first_cell_count, self.windows.min_cell_count, chain.cell_count_step)
        if not cell_counts:
            return ""
        lengths = ", ".join(str(chain.get_length(cell_count)) for cell_count in cell_counts)
        return f" The rings of $L = {lengths}$ sites are too short for this, and are written out in full."


class LocalEigenvalue(NamedTuple):
    """The sum of `terms` multiplies the tensors of `window` by `value`.

    If `is_shifted`, the first tensor's choice energy and tower derivative are subtracted from that sum.
    """

    window: Window
    terms: list[PositionedTerm]
    is_shifted: bool
    value: Scalar


def _group_terms_by_width(windows: Windows, window: Window) -> list[tuple[int, list[PositionedTerm]]]:
    """Return (tensor count, terms) pairs for `window`, by ascending count.

    The terms of a pair act within that many leading tensors. The count 1 is included, even with no terms, if
    the first tensor has a choice's energy or a tower's derivative.
    """
    groups: dict[int, list[PositionedTerm]] = {1: []} if windows.get_tensor(window, 0).energy_shift else {}
    for term, j in windows.iter_terms(window):
        end = windows.get_term_support(window, term, j).stop
        if term in windows.chain.model.right:  # it also covers the boundary vector
            end += 1
        widths = (width for width in range(1, len(window)) if windows.count_sites(window[:width]) >= end)
        groups.setdefault(next(widths, len(window)), []).append((term, j))
    return sorted(groups.items())


def find_local_eigenvalues(sectors: Sequence[Windows]) -> list[LocalEigenvalue] | None:
    """Return the scalar by which each group of terms multiplies its tensors, on every window of `sectors`.

    Returns None if some group does not act as a scalar, if the scalars differ between `sectors`, or if the
    state has a momentum and the chain's period exceeds 1.
    """
    if sectors[0].chain.phase is not None and sectors[0].chain.period > 1:
        return None
    eigenvalues = []
    values_by_group: dict[tuple[Window, int], Scalar] = {}
    for windows in sectors:
        for window in windows.all:
            unmarked = tuple((_strip_seam_marker(key), site) for key, site in window)
            for width, terms in _group_terms_by_width(windows, window):
                prefix = window[:width]
                tensors = windows.compute_product(prefix)
                image = windows.apply_terms(terms, window[0][1], tensors, windows.find_twist_site(prefix))
                if width == 1:
                    add_scaled(image, ONE, windows.compute_energy_shift(prefix))
                value = find_proportionality_factor(image, tensors)
                if value is None or values_by_group.setdefault((unmarked, width), value) != value:
                    return None
                eigenvalues.append(LocalEigenvalue(prefix, terms, width == 1, value))
    return eigenvalues


class TermByTermProof(LocalProof):
    """The proof for a state on which each group of terms acts as one of the scalars `eigenvalues`."""

    def __init__(
        self, sectors: Sequence[Windows], eigenvalues: list[LocalEigenvalue], notation: Notation
    ) -> None:
        super().__init__(sectors, notation)
        self.eigenvalues = eigenvalues

    def build_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proofs of the constraint, of the eigenvalue equation and for the disorder."""
        yield from self._build_constraint_proof()
        bulk_equations: list[str] = []
        edge_equations: list[str] = []
        for window, terms, is_shifted, value in self.eigenvalues:
            left = self._apply_terms(window, terms, 0, int(is_shifted))
            right = self.algebra.combine([(value, self._multiply_tensors(window))])
            equations = bulk_equations if is_bulk_window(window) else edge_equations
            equations.append(self._format_window_equation(window, left, right))

        claim, subtracted = self.chain.claim, []
        if claim.tower:
            subtracted.append("the derivative")
        if claim.has_choices:
            subtracted.append("the choices' energies")
        subject = f"The terms, less {' and '.join(subtracted)}," if subtracted else "The terms"
        has_nonzero_value = any(eigenvalue.value for eigenvalue in self.eigenvalues)
        if has_nonzero_value:
            predicate = "only multiply the tensors under them by a number"
        else:
            predicate = "annihilate the tensors under them"
        sentence = f"{self._describe_notation()} {subject} {predicate}"
        yield from self._build_equation_list(sentence, "Term by term", bulk_equations, lead="Term by term")
        if edge_equations:
            location = "where the cell does not repeat" if self.chain.is_ring else "at the edges"
            yield from self._build_equation_list(
                f"The same holds {location}", f"The terms {location}", edge_equations
            )

        energy = self.typesetter.format_number(claim.energy)
        conclusion = (
            f"Along the chain, these numbers add up to $@E = {energy}$"
            if has_nonzero_value
            else "So $@E = 0$"
        )
        if self.chain.phase is not None:
            conclusion += ", for $@Phi$ and each of its translates"
        yield make_paragraph(f"{conclusion}.{self._describe_short_rings()}")
        yield from self._build_disorder_proof()
