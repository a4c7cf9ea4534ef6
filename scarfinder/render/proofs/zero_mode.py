"""The proof for a projected product of local zero modes, as in Zhang et al., arXiv:2211.05140.

A local zero mode is a one-site state φ with O φ = 0, for the operator O that a term applies to that site.
Under a blockade the proof uses two relations of the paper's matrices, D² = 0 and BDB = BBB. The appendix has
O, the closed form of φ, and the state's symmetries.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import sympy as sp

from scarfinder.certify.prover.chain import ExactChain
from scarfinder.certify.zero_modes import B, D, ZeroModes, compute_spin_amplitude
from scarfinder.exact.linear import ONE, Vector
from scarfinder.model.site import Part, Site, build_site_operators
from scarfinder.model.terms import list_distinct_elements
from scarfinder.render.document import Display, DocumentBlock, Prose, make_paragraph
from scarfinder.render.notation import NamedValue, Notation
from scarfinder.render.relations import ZERO_QUANTITY, FalseEquationError, Quantity, convert_matrix
from scarfinder.render.sections import build_display
from scarfinder.render.typeset import Precedence

_BOUNDARY_VECTOR = sp.ImmutableMatrix([1, 0])
_SIGMA_Z = sp.diag(1, -1)


class _BlockadeMatrices(NamedTuple):
    """The matrices B and D of the paper, and the boundary vectors, which a ring does not use."""

    b: Quantity
    d: Quantity
    left: Quantity
    right: Quantity


def _transpose(matrix: Vector) -> Vector:
    return {(column, word, row): entry for (row, word, column), entry in matrix.items()}


class ZeroModeProof:
    """The proof that the state of `chain` is the projected product of `zero_modes`.

    It uses the claim's own matrices if they satisfy the paper's relations, and otherwise the paper's.
    """

    def __init__(self, chain: ExactChain, zero_modes: ZeroModes, notation: Notation) -> None:
        self.chain, self.zero_modes, self.notation = chain, zero_modes, notation
        self.typesetter, self.algebra = notation.typesetter, notation.algebra
        self.levels = range(chain.model.levels)
        self.is_uniform = all(mode == zero_modes.modes[0] for mode in zero_modes.modes)
        self.first_level = self.typesetter.format_word([0])
        claim_matrices = self._match_claim_matrices() if zero_modes.between_projectors else None
        self.uses_claim_matrices = claim_matrices is not None
        self.matrices = claim_matrices or self._build_paper_matrices()

    def _convert_matrix(self, text: str, matrix: sp.MatrixBase) -> Quantity:
        return Quantity(text, convert_matrix(matrix, self.chain.field))

    def _build_paper_matrices(self) -> _BlockadeMatrices:
        """Return the paper's matrices and boundary vectors. B and D consume two `unused_letters`."""
        names = [*islice(self.notation.unused_letters, 2), r"@u^{\top}", "@u"]
        matrices = (B, D, _BOUNDARY_VECTOR.T, _BOUNDARY_VECTOR)
        return _BlockadeMatrices(*map(self._convert_matrix, names, matrices, strict=True))

    def _format_relations(self, matrices: _BlockadeMatrices) -> list[str]:
        """Return D² = 0, BDB = BBB and, on an open chain, the latter with each boundary vector for a B.

        Raises:
            FalseEquationError: `matrices` do not satisfy them.
        """
        b, d, left, right = matrices
        pairs = [([b, d, b], [b, b, b])]
        if not self.chain.is_ring:
            pairs += [([left, d, b], [left, b, b]), ([b, d, right], [b, b, right])]
        multiply, format_equation = self.algebra.multiply, self.algebra.format_equation
        nilpotency = format_equation(multiply([d, d]), ZERO_QUANTITY)
        return [nilpotency, *(format_equation(multiply(first), multiply(second)) for first, second in pairs)]

    def _match_claim_matrices(self) -> _BlockadeMatrices | None:
        """Return the claim's generators and boundary vectors if they obey the paper's relations, or None.

        Each tensor must be B on level 0, and the mode's amplitude times D on each other level, up to one
        factor.
        """
        generators, modes = self.notation.generators, self.zero_modes.modes
        if not generators or len(generators.matrices) != 2 or len(generators.multiples) != len(modes):
            return None
        for multiples, mode in zip(generators.multiples, modes, strict=True):
            scale, _ = multiples.get((0, (0,)), (ONE, 0))
            expected = {
                (0, (level,)): (scale * amplitude, min(level, 1)) for level, amplitude in mode.items()
            }
            if multiples != expected:
                return None
        vectors = [
            Quantity(self.notation.format_tensor(end.name), end.entries) for end in self.chain.get_tensors(0)
        ]
        matrices = _BlockadeMatrices(*self.notation.generator_quantities, *(vectors or [ZERO_QUANTITY] * 2))
        try:
            self._format_relations(matrices)
        except FalseEquationError:
            return None
        return matrices

    def _format_mode(self, site: int | str) -> str:
        """Return the symbol of the mode on `site`, which has no subscript if all sites have the same."""
        return "@phi" if self.is_uniform else f"@phi_{{{site}}}"

    def _format_projected_product(self) -> str:
        """Return the equation of ψ as a multiple of Π ⊗ |φ>."""
        to_sympy, cell_sites = self.chain.field.to_sympy, self.chain.get_length(1)
        factor, ratio = to_sympy(self.zero_modes.factor), to_sympy(self.zero_modes.ratio)
        cell_count = "L" if cell_sites == 1 else f"L/{cell_sites}"
        power = ""
        if ratio != 1:
            power = rf"{self.typesetter.format_number(ratio, Precedence.ATOM)}^{{{cell_count}}} \, "
        mode = self._format_mode(rf"j \bmod {len(self.zero_modes.modes)}")
        state = rf"{power}@Pi \bigotimes_j |{mode}\rangle"
        return "@psi = " + self.typesetter.format_linear_combination([(factor, state)])

    def _describe_terms(self) -> str:
        """Return the form that each term has between allowed configurations."""
        if not self.zero_modes.between_projectors:
            return (
                r"$@Q \, @O_j$, where $@Q$ is diagonal, acts on other sites, and is zero unless the "
                "constraint leaves site $j$ free"
            )
        edges = "" if self.chain.is_ring else ", or has one projector less at an edge"
        projector = rf"|{self.first_level}\rangle\langle {self.first_level}|"
        return rf"$@P_{{j-1}} @O_j @P_{{j+1}}$ with $@P = {projector}${edges}"

    def _build_mode_display(self) -> Display:
        """Return each distinct mode as a sum over levels."""
        typesetter, modes = self.typesetter, self.zero_modes.modes
        equations = []
        for site, mode in enumerate(modes[:1] if self.is_uniform else modes):
            terms = [
                (self.chain.field.to_sympy(amplitude), rf"|{typesetter.format_word([level])}\rangle")
                for level, amplitude in sorted(mode.items())
            ]
            equations.append(
                rf"|{self._format_mode(site)}\rangle = {typesetter.format_linear_combination(terms)}"
            )
        return Display(equations)

    def build_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proofs of the constraint and of H ψ = 0."""
        yield make_paragraph(
            f"Between allowed configurations, each term is {self._describe_terms()}. "
            "The one-site operator $@O$, which is in the appendix, has a zero mode:",
            lead="A local zero mode",
        )
        yield self._build_mode_display()
        has_equal_weights = self.is_uniform and all(self.zero_modes.modes[0].get(k) == 1 for k in self.levels)
        remark = " This is the equal-weight sum of all allowed configurations." if has_equal_weights else ""
        if self.uses_claim_matrices:
            yield from self._build_matrix_proof("The state's matrices are")
            yield make_paragraph(f"In other words, ${self._format_projected_product()}$.{remark}")
            return
        yield make_paragraph(
            "At every length in the theorem, the state is the projected product of these modes:"
        )
        yield Display([self._format_projected_product()])
        yield make_paragraph(
            "So $@Pi @psi = @psi$. Each term annihilates the product. It turns a site only where every level "
            f"is allowed, so it commutes with $@Pi$ there. Hence $@H @psi = 0$.{remark}"
        )

    def _build_matrix_proof(self, introduction: str) -> Iterator[DocumentBlock]:
        """Yield the paper's proof from D² = 0 and BDB = BBB. It starts with `introduction`."""
        b, d = self.matrices.b.text, self.matrices.d.text
        relations = self._format_relations(self.matrices)
        yield make_paragraph(
            rf"{introduction}, up to a factor for each site, $@M^{{[{self.first_level}]}} = {b}$ and "
            rf"$@M^{{[@tau]}} = @phi(@tau) \, {d}$ on the other levels, where $@phi(@tau)$ is the amplitude "
            "of the site's mode. They satisfy",
            lead="Two relations",
        )
        yield Display(relations[:2])
        yield make_paragraph(
            rf"The first is the constraint, $@Pi @psi = @psi$. By the second, ${b} @M^{{[@tau]}} {b} = "
            rf"@phi(@tau) \, {b} {b} {b}$ on every level. So each term annihilates the state:"
        )
        row_sum = r"\sum_{@tau} @O_{@sigma @tau}"
        yield Display(
            [
                rf"{b} \Big({row_sum} @M^{{[@tau]}}\Big) {b} = "
                rf"\Big({row_sum} \, @phi(@tau)\Big) {b} {b} {b} = 0"
            ]
        )
        if not self.chain.is_ring:
            yield make_paragraph(
                f"The terms at the edges do so too, since ${relations[2]}$ and ${relations[3]}$."
            )

    def build_appendix(self) -> Iterator[DocumentBlock]:
        """Yield the one-site operators and, where they apply, the closed form, matrices and symmetries."""
        yield from self._build_operator_tables()
        yield from self._build_spin_formula()
        if not self.zero_modes.between_projectors:
            return
        if not self.uses_claim_matrices:
            vectors = "" if self.chain.is_ring else r", between the vectors $@u^{\top}$ and $@u$,"
            yield from self._build_matrix_proof(f"The same state{vectors} has the matrices")
            table = [
                NamedValue(self.matrices.b.text, B.tolist()),
                NamedValue(self.matrices.d.text, D.tolist()),
            ]
            if not self.chain.is_ring:
                table.append(NamedValue(self.matrices.right.text, _BOUNDARY_VECTOR.tolist()))
            yield make_paragraph("Here")
            yield build_display(table, self.typesetter)
        if self.is_uniform:
            yield from self._build_inversion_proof()
            yield self._describe_particle_hole_symmetry()

    def _build_operator_tables(self) -> Iterator[DocumentBlock]:
        """Yield each distinct one-site operator O, with the verified equation O |φ> = 0.

        An entry is printed as the model writes it, where that is shorter than its normal form in the field.
        """
        field = self.chain.field
        shortest_forms: dict[sp.Expr, sp.Expr] = {}
        for value in list_distinct_elements(self.chain.model.bulk):
            normal_form = field.to_sympy(field.convert(value))
            shortest_forms[normal_form] = min(
                shortest_forms.get(normal_form, normal_form), value, key=sp.count_ops
            )
        operators = []
        for site, operator in self.zero_modes.operators:
            if (pair := (0 if self.is_uniform else site, operator)) not in operators:
                operators.append(pair)
        yield make_paragraph(
            "Its rows and columns are in the order of the levels.", lead="The one-site operator"
        )
        for number, (site, operator) in enumerate(operators, 1):
            name = f"@O^{{({number})}}" if len(operators) > 1 else "@O"
            matrix = Quantity(name, {(bra, (), ket): entry for (bra, ket), entry in operator.items()})
            mode = {(level, (), 0): amplitude for level, amplitude in self.zero_modes.modes[site].items()}
            image = self.algebra.multiply([matrix, Quantity(rf"|{self._format_mode(site)}\rangle", mode)])
            rows = self.notation.to_rows(matrix.value, (len(self.levels), len(self.levels)))
            rows = [[shortest_forms.get(entry, entry) for entry in row] for row in rows]
            table = build_display([NamedValue(name, rows)], self.typesetter)
            yield Display([*table.equations, self.algebra.format_equation(image, ZERO_QUANTITY)])

    def _build_spin_formula(self) -> Iterator[DocumentBlock]:
        """Yield the mode's verified recurrence and closed form, if it is that of Sx for an integer spin."""
        spin, is_half_integer = divmod(len(self.levels) - 1, 2)
        amplitudes = [compute_spin_amplitude(spin, k) for k in range(spin + 1)]
        mode = {level: self.chain.field.to_sympy(value) for level, value in self.zero_modes.modes[0].items()}
        sx_mode = {2 * k: value for k, value in enumerate(amplitudes)}
        if is_half_integer or not self.is_uniform or mode != sx_mode:
            return
        sx_operator = build_site_operators(Site((Part("", "spin", len(self.levels)),)))["Sx", None]
        assert isinstance(sx_operator, tuple)
        sx = sx_operator[0].entries
        for k in range(1, spin + 1):
            step = sp.sqrt(sp.Rational((2 * k - 1) * (spin - k + 1), k * (2 * spin - 2 * k + 1)))
            odd_row = sum(sx[(2 * k - 1,), (2 * n,)] * amplitudes[n] for n in (k - 1, k))
            if sp.expand(odd_row) != 0 or sp.expand(amplitudes[k] + step * amplitudes[k - 1]) != 0:
                raise FalseEquationError(f"the recurrence of the mode's amplitudes at k = {k}")
        yield make_paragraph(
            f"This is the zero mode of the first component of a spin $@s = {spin}$. It vanishes on the odd "
            "levels, counted from 0. Let $@a_{@k}$ be its amplitude on level $2 @k$, with $@a_0 = 1$. The "
            r"component's odd rows give a recurrence for $@k = 1, \dots, @s$, and so the closed form:",
            lead="The closed form of the mode",
        )
        modulus = r"\sqrt{\binom{@s}{@k} \frac{(2 @k - 1)!! \, (2 @s - 2 @k - 1)!!}{(2 @s - 1)!!}}"
        ratio = r"\sqrt{\frac{(2 @k - 1)(@s - @k + 1)}{@k (2 @s - 2 @k + 1)}}"
        yield Display([rf"@a_{{@k}} = -{ratio} \, @a_{{@k - 1}}", f"@a_{{@k}} = (-1)^{{@k}} {modulus}"])

    def _build_inversion_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proof of inversion symmetry, with its gauge matrix if that is diag(1, -1)."""
        gauge, (b, d, left, right) = self._convert_matrix("@U", _SIGMA_Z), self.matrices
        pairs = [
            ([gauge, Quantity(rf"{matrix.text}^{{\top}}", _transpose(matrix.value)), gauge], matrix)
            for matrix in (b, d)
        ]
        if not self.chain.is_ring:
            pairs.append(([gauge, Quantity(rf"({left.text})^{{\top}}", _transpose(left.value))], right))
        text = "Reading the chain backwards changes neither $@Pi$ nor the product, nor therefore $@psi$."
        try:
            equations = [
                self.algebra.format_equation(self.algebra.multiply(factors), image)
                for factors, image in pairs
            ]
        except FalseEquationError:  # the claim is in another gauge
            yield make_paragraph(text, lead="Inversion")
            return
        text += (
            r" It transposes each matrix, and the gauge matrix $@U = \operatorname{diag}(1, -1)$ undoes this:"
        )
        yield make_paragraph(text, lead="Inversion")
        yield Display(equations)

    def _is_particle_hole_symmetry(self, images: list[int], signs: list[int]) -> bool:
        """Return whether |k> -> signs[k] |images[k]> negates each operator O and preserves the mode."""
        negates_operators = all(
            operator.get((images[bra], images[ket]), 0) * signs[bra] * signs[ket] == -entry
            for _, operator in self.zero_modes.operators
            for (bra, ket), entry in operator.items()
        )
        mode = self.zero_modes.modes[0]
        mode_image = {images[k]: signs[k] * amplitude for k, amplitude in mode.items()}
        return negates_operators and mode_image == mode

    def _describe_particle_hole_symmetry(self) -> Prose:
        """Return a paragraph that gives a particle-hole symmetry of the state, or says that none is claimed.

        The candidates are |k> -> (-1)^k |k> and |k> -> |-k modulo the level count>.
        """
        levels, lead = self.levels, "Particle-hole symmetry"
        candidates = {
            r"(-1)^{@tau} |@tau\rangle": (list(levels), [(-1) ** k for k in levels]),
            rf"|{{-@tau}} \bmod {len(levels)}\rangle": (
                [-k % len(levels) for k in levels],
                [1] * len(levels),
            ),
        }
        for text, (images, signs) in candidates.items():
            if self._is_particle_hole_symmetry(images, signs):
                return make_paragraph(
                    rf"With levels counted from 0, let $\mathcal{{C}} |@tau\rangle = {text}$ on each site. "
                    r"It commutes with $@P$, and $\mathcal{C} @O \mathcal{C} = -@O$. So its product over the "
                    "sites anticommutes with $@H$, and reverses each energy. It keeps $@phi$, and with it "
                    "each matrix of the state. The gauge matrix is the identity, and $@psi$ is unchanged.",
                    lead=lead,
                )
        maps = " nor ".join(rf"$|@tau\rangle \mapsto {text}$" for text in candidates)
        return make_paragraph(
            f"Neither {maps} both reverses the sign of $@O$ and keeps $@phi$, so none is claimed.", lead=lead
        )
