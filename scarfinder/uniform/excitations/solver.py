"""The exact quasi-particle excitations of a bulk, from a linear problem with no random start and no length.

An unknown block D of `width` sites is put between two exact bulks, and summed over its positions with a phase
z per cell: Φ(D) = Σ zⁿ ··· A A D A' A' ···. H maps Φ(D) to Φ(Y), where Y is a wider block, linear in D.

Different blocks give the same state, since A C at one site equals C A' at the next. Each has one *normal
form*: split off the component that starts with A, move it one site to the right, and repeat. What remains
starts with V, the isometry orthogonal to A, and its entries are orthonormal amplitudes. D is an exact
excitation if the normal form of Y has no *leakage* beyond the width of D, and is δ times the normal form of
D.

Both forms are Laurent polynomials in z, which are built once. Each z then costs one Cholesky factorisation,
which finds the blocks without leakage, and a small Hermitian eigenproblem among those.

A *reduced momentum* is the momentum per cell divided by 2π, so z = exp(2πi·reduced_momentum).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.sparse

from scarfinder.model.basis import count_words
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd, factor_pseudo_inverse
from scarfinder.tolerances import (
    EXCITATION_RESIDUAL_TOLERANCE,
    GRAM_EIGENVALUE_TOLERANCE,
    MULTIPLET_ENERGY_TOLERANCE,
)
from scarfinder.uniform.excitations.background import Vacuum, apply_hamiltonian, compute_forbidden_amplitudes
from scarfinder.uniform.excitations.blocks import (
    BlockValues,
    SiteBlock,
    build_product_matrix,
    fill_blocks,
    stack_rows,
    to_dense,
    to_dense_if_faster,
)
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, get_penalised_hamiltonians
from scarfinder.uniform.excitations.linear_algebra import (
    build_sketch_matrix,
    compute_gram_kernel,
    compute_gram_matrix,
    compute_kernel,
    iter_eigenspaces,
)

type MatrixPolynomial = dict[int, BlockValues]  # the coefficient of each power of z
type _CoefficientTable = dict[tuple[int, int], BlockValues]  # by (power of z, site of the cell)

_MAX_DENSE_ENTRIES = 30_000  # of H on a block. Below this, sparse matrices are slower than dense ones


@dataclass(frozen=True, eq=False)
class Multiplet:
    """The degenerate solutions at one momentum and energy.

    Attributes:
        reduced_momentum: The momentum per cell over 2π.
        energy: The energy above the bulk's, in the model's energy unit.
        vectors: One column of coordinates of the `ExcitationProblem` for each solution.
        amplitudes: One orthonormal column with the normal form of each solution.
        narrower_count: The number of solutions that were removed because a narrower block gives them.
    """

    reduced_momentum: Fraction
    energy: float
    vectors: np.ndarray
    amplitudes: np.ndarray
    narrower_count: int = 0

    @property
    def count(self) -> int:
        return int(self.vectors.shape[1])


def compute_phase(reduced_momentum: Fraction) -> complex:
    """Return exp(2πi·`reduced_momentum`), as a float if it is ±1, so that real arithmetic stays real."""
    if reduced_momentum.denominator <= 2:
        return (-1.0) ** int(2 * reduced_momentum)
    return complex(np.exp(2j * np.pi * float(reduced_momentum)))


def _evaluate_polynomial(
    polynomial: MatrixPolynomial, phase: complex, vectors: np.ndarray | None = None
) -> BlockValues:
    """Return the matrix `polynomial` at z = `phase`, multiplied by `vectors` if they are given."""
    return sum(
        phase**power * (matrix if vectors is None else matrix @ vectors)
        for power, matrix in polynomial.items()
    )


def _assemble_polynomial(table: _CoefficientTable) -> MatrixPolynomial:
    """Stack the entries of `table` over the sites of the cell, for each power of z. Missing ones are zero."""
    zeros = {site: 0 * values for (_, site), values in table.items()}
    return {
        power: to_dense_if_faster(
            stack_rows([table.get((power, site), zeros[site]) for site in sorted(zeros)])
        )
        for power in {power for power, _ in table}
    }


def _compute_complement_isometry(tensor: np.ndarray) -> np.ndarray:
    """Return the V of shape (level, left, rest) that completes the left isometry `tensor` to a unitary."""
    return compute_kernel(tensor.reshape(-1, tensor.shape[2]).conj().T).reshape(*tensor.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class _NormalForm:
    """The normal form of a sum of blocks, as polynomials in z.

    Attributes:
        leakage: The amplitudes that extend beyond the problem's width.
        within: The amplitudes within that width.
        bond_matrix: The remainder on zero sites, which has yet to be moved to the right.
    """

    leakage: MatrixPolynomial
    within: MatrixPolynomial
    bond_matrix: MatrixPolynomial


class ExcitationProblem:
    """The eigenproblem for blocks of `width` sites, one for each site of the cell, between two vacua.

    Attributes:
        before: The vacuum left of the block.
        after: The vacuum right of the block.
        size: The number of unknown coordinates.
    """

    def __init__(self, before: Vacuum, after: Vacuum, width: int) -> None:
        self.before = before
        self.after = after
        self.width = width
        self.model = before.model
        self.cell_size = before.cell_size
        self._complements = [_compute_complement_isometry(tensor) for tensor in before.left.tensors]
        self._bases = [self._compute_site_basis(site) for site in range(self.cell_size)]
        self.size = sum(basis.shape[1] for basis in self._bases)
        image_words = count_words(self.model, width + before.hamiltonian.window - 1)
        row_count = image_words * before.left.get_bond_dimension(0) ** 2
        self._is_dense = row_count * self.size < _MAX_DENSE_ENTRIES
        self._is_real = before.is_real and after.is_real
        self._solutions: dict[Fraction, list[Multiplet]] = {}

    def _create_block(self, start: int, width: int) -> SiteBlock:
        """Return a block without values between the two vacua."""
        return self.before.left.create_block(start, width, self.after.right)

    def _compute_allowed_basis(self, start: int, width: int) -> np.ndarray:
        """Return orthonormal columns for the allowed blocks on `width` sites from `start`."""
        block = self._create_block(start, width)
        is_dense = block.size**3 < _MAX_DENSE_ENTRIES
        unknown = block.with_values(np.eye(block.size)) if is_dense else block.with_unknown_values()
        forbidden = compute_forbidden_amplitudes(unknown, self.before.left, self.after.right)
        return compute_gram_kernel(to_dense(forbidden.conj().T @ forbidden))

    def _compute_site_basis(self, start: int) -> BlockValues:
        """Return sparse columns for the allowed blocks at `start` that are orthogonal to all A·C.

        A block A·C gives the same state as C·A' on the next site, so the unknowns of that site cover it.
        """
        if not self.model.forbid:
            right_bond = self._create_block(start, self.width).right_bond
            widths = (1, self.width - 1)
            return build_product_matrix(self.model, self._complements[start], True, widths, right_bond)
        narrower_basis = self._compute_allowed_basis(start + 1, self.width - 1)
        narrower = self._create_block(start + 1, self.width - 1).with_values(narrower_basis)
        movable = self.before.left.extend_left(narrower, start).values
        allowed = self._compute_allowed_basis(start, self.width)
        return scipy.sparse.csr_array(allowed @ compute_kernel(movable.conj().T @ allowed))

    def build_blocks(self, vectors: BlockValues = None) -> list[SiteBlock]:
        """Return the block on each site of the cell, with one column of values for each column of `vectors`.

        `vectors` has `size` rows of coordinates. By default it is the identity matrix.
        """
        basis = scipy.sparse.block_diag(self._bases, format="csr")
        if vectors is None and self._is_dense:
            vectors = np.eye(self.size)
        values = basis if vectors is None else basis @ vectors
        return fill_blocks([self._create_block(site, self.width) for site in range(self.cell_size)], values)

    def _contract_first_site(self, block: SiteBlock, isometry: np.ndarray) -> SiteBlock:
        """Return isometry†·`block`: the component that starts with `isometry`, on one site fewer."""
        widths = (1, block.width - 1)
        adjoint = build_product_matrix(self.model, isometry.conj(), True, widths, block.right_bond).T
        return replace(
            block, start=block.start + 1, left_bond=isometry.shape[2], values=adjoint @ block.values
        )

    def _split_leakage(self, block: SiteBlock) -> tuple[BlockValues, BlockValues | None]:
        """Return the entries of `block`, which follows a V, within the problem's width and beyond it.

        The second part is the leakage, or None if `block` ends within the width. It is padded to the largest
        width that H can produce, so that all leakages can be added.
        """
        right = self.after.right
        end = block.start + self.width - 1
        if block.end <= end:
            return right.extend_right(block, end).values, None
        within = block
        while within.end > end:
            tensor = right.get_tensor(within.end - 1)
            widths = (within.width - 1, 1)
            adjoint = build_product_matrix(self.model, tensor.conj(), False, widths, within.left_bond).T
            values = adjoint @ within.values
            within = replace(within, end=within.end - 1, right_bond=tensor.shape[1], values=values)
        leakage = block - right.extend_right(within, block.end)
        return within.values, right.extend_right(leakage, end + right.window - 1).values

    def _compute_normal_form(self, sums: Sequence[Sequence[SiteBlock]]) -> _NormalForm:
        """Return the normal form of the total of `sums`, each a list of blocks on successive sites.

        Every part is translated into the first cell, which multiplies it by a power of z.
        """
        leakage_table: _CoefficientTable = {}
        within_table: _CoefficientTable = {}
        bond_table: _CoefficientTable = {}

        def add_to_table(table: _CoefficientTable, site: int, values: BlockValues) -> None:
            key = (-(site // self.cell_size), site % self.cell_size)
            table[key] = table[key] + values if key in table else values

        for remainder, *pending in sums:
            while remainder.width:
                site = remainder.start
                orthogonal = self._contract_first_site(remainder, self._complements[site % self.cell_size])
                within, leakage = self._split_leakage(orthogonal)
                add_to_table(within_table, site, within)
                if leakage is not None:
                    add_to_table(leakage_table, site, leakage)
                remainder = self._contract_first_site(remainder, self.before.left.get_tensor(site))
                if pending:
                    summand = pending.pop(0)
                    remainder = self.after.right.extend_right(remainder, summand.end) + summand
            add_to_table(bond_table, remainder.start, remainder.values)
        return _NormalForm(*map(_assemble_polynomial, (leakage_table, within_table, bond_table)))

    @cached_property
    def _hamiltonian_forms(self) -> list[_NormalForm]:
        """The normal form of H·D as a matrix in the coordinates of D, for each disorder penalty."""
        forms = []
        for hamiltonian in get_penalised_hamiltonians(self.model):
            before = replace(self.before.left, hamiltonian=hamiltonian)
            after = replace(self.after.right, hamiltonian=hamiltonian)
            images = [apply_hamiltonian(block, before, after) for block in self.build_blocks()]
            forms.append(self._compute_normal_form(images))
        return forms

    @cached_property
    def _identity_form(self) -> _NormalForm:
        """The normal form of D as a matrix in its coordinates."""
        return self._compute_normal_form([[block] for block in self.build_blocks()])

    @cached_property
    def _translation_form(self) -> _NormalForm:
        """The normal form of a bond matrix moved one site to the right, as a matrix in its entries."""
        bonds = [self._create_block(site, 0) for site in range(self.cell_size)]
        bonds = fill_blocks(bonds, np.eye(sum(bond.size for bond in bonds)))
        return self._compute_normal_form(
            [[self.after.right.extend_right(bond, bond.end + 1)] for bond in bonds]
        )

    @cached_property
    def _sketched_leakage(self) -> MatrixPolynomial:
        """The leakage of H·D, compressed to a dense matrix with few rows and the same kernel."""
        leakage = self._hamiltonian_forms[0].leakage
        sketch = build_sketch_matrix(next(iter(leakage.values())).shape[0], self.size)
        return {power: to_dense(sketch @ matrix) for power, matrix in leakage.items()}

    def _compute_amplitudes(self, form: _NormalForm, phase: complex, vectors: np.ndarray) -> np.ndarray:
        """Return the amplitudes within the width of `form`·`vectors` at z = `phase`.

        They include the geometric series from moving the remaining bond matrix to the right without end.
        """
        step = _evaluate_polynomial(self._translation_form.bond_matrix, phase)
        # The series diverges only along the bulk itself, at z = 1, and H maps no excitation there.
        second, first = factor_pseudo_inverse(np.eye(len(step)) - step, EXCITATION_RESIDUAL_TOLERANCE)
        series = second @ (first @ _evaluate_polynomial(form.bond_matrix, phase, vectors))
        within = _evaluate_polynomial(form.within, phase, vectors)
        return within + _evaluate_polynomial(self._translation_form.within, phase, series)

    def find_multiplets(self, reduced_momentum: Fraction) -> list[Multiplet]:
        """Return all exact excitations at `reduced_momentum`, in [0, 1), by ascending energy.

        The results are cached, so the caller must not modify the list.
        """
        if reduced_momentum not in self._solutions:
            if self._is_real and reduced_momentum > 1 - reduced_momentum:
                return [
                    Multiplet(
                        reduced_momentum, mirror.energy, mirror.vectors.conj(), mirror.amplitudes.conj()
                    )
                    for mirror in self.find_multiplets(1 - reduced_momentum)
                ]
            self._solutions[reduced_momentum] = self._solve_momentum(reduced_momentum) if self.size else []
        return self._solutions[reduced_momentum]

    def _solve_momentum(self, reduced_momentum: Fraction) -> list[Multiplet]:
        """Return the multiplets at `reduced_momentum`, by diagonalising H among blocks without leakage."""
        phase = compute_phase(reduced_momentum)
        leakage = _evaluate_polynomial(self._sketched_leakage, phase)
        candidates = compute_gram_kernel(compute_gram_matrix(leakage))
        if not candidates.shape[1]:
            return []
        # Change to coordinates whose normal forms, the columns of `basis`, are orthonormal.
        basis, norms, rotation = compute_svd(self._compute_amplitudes(self._identity_form, phase, candidates))
        is_nonzero = norms > GRAM_EIGENVALUE_TOLERANCE**0.5
        basis = basis[:, is_nonzero]
        candidates = candidates @ rotation[is_nonzero].conj().T / norms[is_nonzero]
        images = [self._compute_amplitudes(form, phase, candidates) for form in self._hamiltonian_forms]
        leakages = [leakage @ candidates]
        leakages += [
            _evaluate_polynomial(form.leakage, phase, candidates) for form in self._hamiltonian_forms[1:]
        ]
        multiplets = []
        for energy, eigenspace in iter_eigenspaces(basis.conj().T @ images[0]):
            residuals = [image @ eigenspace - energy * basis @ eigenspace for image in images]
            residuals += [matrix @ eigenspace for matrix in leakages]
            exact = eigenspace @ compute_kernel(np.vstack(residuals))
            if exact.shape[1]:
                excitation_energy = energy - self.width * self.before.density
                multiplets.append(
                    Multiplet(reduced_momentum, excitation_energy, candidates @ exact, basis @ exact)
                )
        return multiplets

    def build_pencil(self, reduced_momentum: Fraction, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Return dense matrices (M, N) such that the excitations of another `model` solve M·x = δ N·x.

        `model` must have the same constraint, no wider terms, and both vacua as exact eigenstates. M is
        linear in its clean Hamiltonian, in that model's own units. δ includes the bulk's energy on the
        block's sites.
        """
        hamiltonian = BlockHamiltonian(model)
        hamiltonian.window = self.before.hamiltonian.window
        phase = compute_phase(reduced_momentum)
        coordinates = np.eye(self.size)
        before = self.before.with_hamiltonian(hamiltonian).left
        after = self.after.with_hamiltonian(hamiltonian).right
        form = self._compute_normal_form(
            [apply_hamiltonian(block, before, after) for block in self.build_blocks()]
        )
        leakage = _evaluate_polynomial(form.leakage, phase, coordinates)
        leakage = build_sketch_matrix(len(leakage), 2 * self.size) @ leakage
        image = np.vstack([self._compute_amplitudes(form, phase, coordinates), leakage])
        state = np.vstack([self._compute_amplitudes(self._identity_form, phase, coordinates), 0 * leakage])
        return image * float(hamiltonian.unit), state

    @cached_property
    def narrower(self) -> ExcitationProblem | None:
        """The same problem for blocks of one site fewer, or None at width 1."""
        return ExcitationProblem(self.before, self.after, self.width - 1) if self.width > 1 else None

    def find_narrower_solutions(self, multiplet: Multiplet) -> list[SiteBlock] | None:
        """Return the solutions of `narrower` that are degenerate with `multiplet`, or None if there are none.

        They are padded to this problem's width: one block for each site, with a column for each solution.
        """
        if self.narrower is None:
            return None
        for candidate in self.narrower.find_multiplets(multiplet.reduced_momentum):
            if abs(candidate.energy - multiplet.energy) < MULTIPLET_ENERGY_TOLERANCE:
                blocks = self.narrower.build_blocks(candidate.vectors)
                return [self.after.right.extend_right(block, block.end + 1) for block in blocks]
        return None

    def remove_narrower_solutions(self, multiplet: Multiplet) -> Multiplet:
        """Return the part of `multiplet` that is orthogonal to all narrower solutions. It may be empty."""
        blocks = self.find_narrower_solutions(multiplet)
        if blocks is None:
            return multiplet
        narrower_count = blocks[0].values.shape[1]
        if narrower_count >= multiplet.count:
            return replace(multiplet, vectors=multiplet.vectors[:, :0])
        form = self._compute_normal_form([[block] for block in blocks])
        phase = compute_phase(multiplet.reduced_momentum)
        narrower_amplitudes = self._compute_amplitudes(form, phase, np.eye(narrower_count))
        overlaps = narrower_amplitudes.conj().T @ multiplet.amplitudes
        complement = np.linalg.svd(overlaps)[2][narrower_count:].conj().T
        return replace(
            multiplet,
            vectors=multiplet.vectors @ complement,
            amplitudes=multiplet.amplitudes @ complement,
            narrower_count=narrower_count,
        )


def count_unknowns(bonds: Sequence[int], model: Model, width: int, shift: int = 0) -> int:
    """Estimate `ExcitationProblem.size` without building the problem. It is exact without a constraint.

    Args:
        bonds: The bond dimension left of each site of the cell.
        model: Supplies the number of allowed words.
        width: The number of sites of the block.
        shift: The translation, in sites, of the bulk right of the block.
    """
    cell_size = len(bonds)

    def count_entries(offset: int) -> int:
        bond_pairs = sum(
            bonds[(site + offset) % cell_size] * bonds[(site + width + shift) % cell_size]
            for site in range(cell_size)
        )
        return bond_pairs * count_words(model, width - offset)

    return max(1, count_entries(0) - count_entries(1))
