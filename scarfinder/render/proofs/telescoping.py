"""The telescoping proof: on each window, H - E gives K A - A K, which cancels against the next window.

K is the current of the local equation. It is not printed as B, which is the letter of a cell's tensor.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

from scarfinder.certify.prover.momentum import group_translated_windows
from scarfinder.certify.prover.windows import Window, Windows
from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import ONE, Vector, scale_vector
from scarfinder.model.operators import Word
from scarfinder.render.document import DocumentBlock, make_paragraph, split_equation
from scarfinder.render.notation import NamedValue, Notation
from scarfinder.render.proofs.local import LocalProof, is_bulk_window
from scarfinder.render.relations import Quantity
from scarfinder.render.sections import build_display

_MAX_PRINTED_ENTRIES = 900  # of all tensors K together

type CurrentTable = dict[Window, Vector]  # the current K on each window without its last tensor
type _Summands = list[tuple[Scalar, Quantity]]
type _EquationKind = Literal["bulk", "edge", "translates"]


class TelescopingProof(LocalProof):
    """The proof by telescoping, from `current_tables`, which has the currents K for each of `sectors`.

    The windows that reach the right boundary vector are added up, so that each edge has one equation.
    """

    def __init__(
        self, sectors: Sequence[Windows], current_tables: Sequence[CurrentTable], notation: Notation
    ) -> None:
        super().__init__(sectors, notation)
        self.current_tables = [
            {
                window: tensor
                for window, tensor in current_table.items()
                if tensor and window[-1][0] != "right"
            }
            for current_table in current_tables
        ]
        self.distinct_currents: list[Vector] = []  # the distinct tensors K
        self.current_shapes: list[tuple[int, int]] = []
        for current_table in self.current_tables:
            for window, tensor in current_table.items():
                if tensor not in self.distinct_currents:
                    self.distinct_currents.append(tensor)
                    first, last = self.windows.get_tensor(window, 0), self.windows.get_tensor(window, -1)
                    self.current_shapes.append((first.rows, last.columns))

    def _label_current(self, tensor: Vector) -> Quantity:
        """Return the current `tensor` as a `Quantity` named K, numbered if there are several currents."""
        name = (
            f"@K_{{{self.distinct_currents.index(tensor) + 1}}}" if len(self.distinct_currents) > 1 else "@K"
        )
        return Quantity(name, tensor)

    def _build_sides(self, window: Window, current_table: CurrentTable) -> tuple[_Summands, _Summands]:
        """Return the summands of both sides of the equation of `window`, (h - e) A...A = K A - A K.

        The currents K are taken from `current_table`.
        """
        windows, multiply = self.windows, self.algebra.multiply
        suffixes = [window[start:] for start in range(len(window) if window[-1][0] == "right" else 1)]
        terms = [
            (term, j + windows.count_sites(window[:start]))
            for start, suffix in enumerate(suffixes)
            for term, j in windows.iter_terms(suffix)
        ]
        image = self._apply_terms(window, terms, sum(map(windows.get_energy_share, suffixes)), len(suffixes))
        left: _Summands = [] if image.text == "0" else [(ONE, image)]
        right: _Summands = []
        if incoming := current_table.get(window[: windows.size - 1]):
            last_tensor = self._multiply_tensors(window[-1:])
            right.append((ONE, multiply([self._label_current(incoming), last_tensor])))
        if outgoing := current_table.get(window[1:]):
            first_tensor = self._multiply_tensors(window[:1])
            right.append((-ONE, multiply([first_tensor, self._label_current(outgoing)])))
        return left, right

    def _apply_translation_phase(self, summands: _Summands, offset: int, is_twisted: bool) -> _Summands:
        """Return `summands` times the phase of a translate whose head is `offset` sites into the window.

        If `is_twisted`, each also gets the parity of the fermions on those sites.
        """
        translated: _Summands = []
        for coefficient, summand in summands:
            text, value = summand.text, summand.value
            if offset and (len(split_equation(text, 0)) > 1 or text.startswith("-")):  # a sum or a negation
                text = rf"\big({text}\big)"
            if offset and is_twisted:
                get_parity = self.chain.get_parity
                text = rf"(-1)^{{@nu_{{{offset}}}}} \, {text}"
                value = {
                    index: -entry if get_parity(index[1][:offset]) else entry
                    for index, entry in value.items()
                }
            phase = (self.chain.phase or ONE) ** offset
            if phase in (ONE, -ONE):
                translated.append((coefficient * phase, Quantity(text, value)))
            else:
                text = rf"{self.notation.format_phase(offset)} \, {text}"
                translated.append((coefficient, Quantity(text, scale_vector(value, phase))))
        return translated

    def _format_equations(self) -> dict[_EquationKind, list[str]]:
        """Return the verified equation of each window, or of each sum over translates, by kind."""
        equations: dict[_EquationKind, list[str]] = defaultdict(list)
        sums_translates = self.chain.phase is not None and bool(self.chain.head or self.chain.tail)
        for windows, current_table in zip(self.sectors, self.current_tables, strict=True):
            if sums_translates:
                groups = list(group_translated_windows(windows))
            else:
                groups = [
                    [(candidate, 0)]
                    for candidate in windows.all
                    if len(candidate) == windows.size or candidate[0][0] == "left"
                ]
            for group in groups:
                left: _Summands = []
                right: _Summands = []
                for window, offset in sorted(group, key=lambda pair: pair[1]):
                    window_left, window_right = self._build_sides(window, current_table)
                    left += self._apply_translation_phase(window_left, offset, windows.twisted)
                    right += self._apply_translation_phase(window_right, offset, windows.twisted)
                kind: _EquationKind = "translates"
                if len(group) == 1 and not offset:
                    kind = "bulk" if is_bulk_window(window) else "edge"
                sides = self.algebra.combine(left), self.algebra.combine(right)
                equations[kind].append(self._format_window_equation(window, *sides))
        return equations

    def _describe_translates(self) -> str:
        """Return the introduction to the equations of the windows that contain a quasi-particle."""
        segments = {"the tail": self.chain.tail, "the head": self.chain.head}
        defect = " and ".join(name for name, tensors in segments.items() if tensors)
        sentence = (
            f"The windows that hold all of {defect} are translates of one another. In the sum over "
            f"translations they meet on the same sites, with the phase ${self.notation.format_phase(1)}$ for "
            "each step to the right"
        )
        if len(self.sectors) > 1:
            sentence += ", and a sign if the number $@nu_j$ of fermions on the first $j$ sites is odd"
        return f"{sentence}. Only this sum has to fit in"

    def build_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proofs of the constraint, of the eigenvalue equation and for the disorder."""
        chain, size, equations = self.chain, self.windows.size, self._format_equations()
        yield from self._build_constraint_proof()
        energy = self.typesetter.format_number(chain.claim.energy)
        share = f", and a share of $@E = {energy}$," if chain.claim.energy != 0 else ""
        remainder = "zero"
        if self.distinct_currents:
            replaced = f"{size - 1} of the state's" if size > 2 else "one of the state's"
            remainder = f"a difference, in which a tensor $@K$ of the appendix replaces {replaced}"
        sentence = (
            f"Give each term{share} to one window of {size} neighbouring tensors. "
            f"{self._describe_notation()} What is left on a window is {remainder}"
        )
        yield from self._build_equation_list(sentence, "The windows", equations["bulk"], lead="Telescoping")
        if equations["edge"]:
            title = f"The windows that reach {'the head or the tail' if chain.is_ring else 'an edge'}"
            yield from self._build_equation_list(f"{title} fit in", title, equations["edge"])
        if equations["translates"]:
            title = "The sums of translates"
            yield from self._build_equation_list(self._describe_translates(), title, equations["translates"])
        conclusion = (
            "the pieces with $@K$ cancel in pairs. Nothing remains"
            if self.distinct_currents
            else "nothing remains"
        )
        yield make_paragraph(
            f"In the sum over all windows, {conclusion}, and this is the eigenvalue "
            f"equation.{self._describe_short_rings()}"
        )
        yield from self._build_disorder_proof()

    def build_appendix(self) -> Iterator[DocumentBlock]:
        """Yield the deferred equations, and the tensors K unless they are too large."""
        yield from super().build_appendix()
        title = "The telescoping tensors"
        if sum(map(len, self.distinct_currents)) > _MAX_PRINTED_ENTRIES:
            yield make_paragraph("The tensors $@K$ are too large to print.", lead=title)
        elif self.distinct_currents:
            legend = self.notation.describe_choice_subscripts()
            yield make_paragraph(f"The matrices of $@K$ that are not zero follow.{legend}", lead=title)
            for tensor, shape in zip(self.distinct_currents, self.current_shapes, strict=True):
                yield build_display(self._iter_matrices(tensor, shape), self.typesetter)

    def _iter_matrices(self, tensor: Vector, shape: tuple[int, int]) -> Iterator[NamedValue]:
        """Yield the nonzero matrices, of the given `shape`, of one `tensor` K, sorted by word."""
        notation = self.notation
        matrices: dict[Word, Vector] = defaultdict(dict)
        for (row, word, column), entry in tensor.items():
            matrices[word][row, (), column] = entry
        for word, matrix in sorted(matrices.items()):
            name = notation.attach_levels(
                self._label_current(tensor).text, notation.format_word_with_choices(word)
            )
            yield NamedValue(name, notation.to_rows(matrix, shape))
