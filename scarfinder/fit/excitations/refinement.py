"""Blocks on an exact bulk, refined to a precision at which their entries can be recognised.

The bulk is fitted first, and the linear problem is solved again on its exact tensors. A vector of a sparse
basis is determined by its zeros and one entry, so Newton's method converges on it to any precision.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse
import sympy as sp
from flint import acb

from scarfinder.exact.recognition import GUARD_BITS, PRECISIONS, Precision, evaluate_midpoint
from scarfinder.fit.algebraic import recognise_bulk
from scarfinder.fit.exact_arrays import build_word_tensor, remove_common_factor, to_ball_array, to_float_array
from scarfinder.fit.precision import (
    create_number_field,
    recognise_energy,
    recognise_entries,
    refine_and_recognise,
)
from scarfinder.model.basis import enumerate_words, list_allowed_words
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.uniform_mps import Bulk, compute_fixed_points
from scarfinder.uniform.excitations.background import Background, EigenEquation
from scarfinder.uniform.excitations.blocks import SiteBlock, to_site_tensors
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, get_block_hamiltonian
from scarfinder.uniform.excitations.linear_algebra import build_least_squares_solver
from scarfinder.uniform.newton import refine_root

_MAX_BOND_IMBALANCE = 16  # the norm ratio of two bond basis vectors above which the gauge is rebalanced
_EXCITATION_PRECISIONS = PRECISIONS[:3]


def _round_to_power_of_two(value: float) -> sp.Rational:
    """Return the power of two that is nearest to the positive `value` on a logarithmic scale."""
    return sp.Integer(2) ** round(float(np.log2(value)))


def _balance_bonds(cell: list[np.ndarray]) -> list[np.ndarray]:
    """Return the exact `cell` with its bond basis vectors rescaled by powers of two to similar norms.

    It is returned unchanged if those norms differ by less than a factor of `_MAX_BOND_IMBALANCE`.
    """
    normalised = [tensor / np.linalg.norm(tensor) for tensor in map(to_float_array, cell)]
    lefts, rights = compute_fixed_points(normalised) or ([], [])
    norms = [
        np.abs(np.diag(right) / np.diag(left)) ** 0.25 for left, right in zip(lefts, rights, strict=True)
    ]
    if all(bond_norms.max() < _MAX_BOND_IMBALANCE * bond_norms.min() for bond_norms in norms):
        return cell
    factors = [
        np.array([_round_to_power_of_two(norm / bond_norms[0]) for norm in bond_norms])
        for bond_norms in norms
    ]
    return [
        tensor / factors[site][:, None, None] * factors[(site + 1) % len(cell)]
        for site, tensor in enumerate(cell)
    ]


@dataclass(frozen=True, eq=False)
class ExactVacuum:
    """The exact bulk on which excitations are fitted.

    Attributes:
        cell: Arrays of SymPy numbers, of shape (left, level, right).
        scales: For each tensor, the power of two that it is divided by in numerical work.
        density: The exact energy per site, in the model's units.
    """

    model: Model
    cell: list[np.ndarray]
    scales: list[sp.Rational]
    density: sp.Expr

    @property
    def scaled_cell(self) -> list[np.ndarray]:
        """The exact tensors divided by their `scales`, so of order one."""
        return [tensor / scale for tensor, scale in zip(self.cell, self.scales, strict=True)]

    def build_background(
        self, hamiltonian: BlockHamiltonian, convert: Callable[[np.ndarray], np.ndarray]
    ) -> Background:
        """Return `scaled_cell` as a background without currents, each array passed through `convert`."""
        tensors = to_site_tensors(self.model, self.scaled_cell)
        energy_tensors = [convert(tensor * self.density / hamiltonian.unit) for tensor in tensors]
        return Background(hamiltonian, list(map(convert, tensors)), energy_tensors)

    def build_float_background(self) -> Background:
        """Return `scaled_cell` as a double-precision background, with its currents."""
        return self.build_background(get_block_hamiltonian(self.model), to_float_array).solve_currents()[0]


@lru_cache(maxsize=8)
def _fit_vacuum_from_bytes(model: Model, encoded: tuple[tuple[tuple[int, ...], bytes], ...]) -> ExactVacuum:
    """Compute `fit_vacuum` from the hashable (shape, complex bytes) of each tensor."""
    tensors = [cast_to_real_if_exact(np.frombuffer(data, complex).reshape(shape)) for shape, data in encoded]
    exact = recognise_bulk(model, Bulk(tuple(tensors)), PRECISIONS)
    repeat_count = math.lcm(len(tensors), model.period) // len(exact.cell)
    cell = _balance_bonds(list(exact.cell)) * repeat_count
    scales = [
        _round_to_power_of_two(np.linalg.norm(to_float_array(tensor)) / len(tensor) ** 0.5) for tensor in cell
    ]
    return ExactVacuum(model, cell, scales, exact.density)


def fit_vacuum(model: Model, cell: Sequence[np.ndarray]) -> ExactVacuum:
    """Return the exact form of the floating-point bulk `cell`, with any free entries pinned to exact values.

    `cell` has arrays of shape (left, level, right). The result is cached, since a bulk has many excitations.

    Raises:
        FitError: If the entries are not recognised.
    """
    encoded = tuple((tensor.shape, tensor.astype(complex).tobytes()) for tensor in cell)
    return _fit_vacuum_from_bytes(model, encoded)


def _convert_to_balls(values: Iterable) -> np.ndarray:
    """Return `values`, any mixture of floats and FLINT balls, as an object array of balls."""
    return np.array(
        [value if isinstance(value, acb) else acb(complex(value)) for value in values], dtype=object
    )


class BlockRefiner:
    """Refines blocks to one precision, and recognises their entries and energies in one growing number field.

    Use it inside that precision's `set_working_precision()`. Several methods take `extra_bits`, the accuracy
    beyond that precision. A call must request fewer than the calls whose results it uses.
    """

    def __init__(self, model: Model, precision: Precision, hints: Sequence[sp.Expr] = ()) -> None:
        self.model = model
        self.hamiltonian = BlockHamiltonian(model, evaluate_midpoint)
        self._bits = precision.bits
        self._field = create_number_field(model, precision, hints)
        self._recognised: dict[complex, sp.Expr] = {}

    def refine_vacuum(self, vacuum: ExactVacuum, float_background: Background) -> Background:
        """Return `vacuum` as a high-precision background, refining the currents of `float_background`.

        The entries of `vacuum` are added to this refiner's number field.
        """
        # The blocks' entries most often lie in the field of the bulk's, so add those to the field first.
        self.recognise_array(to_ball_array(np.concatenate(vacuum.cell, axis=None)))
        background = vacuum.build_background(self.hamiltonian, to_ball_array)
        return self.refine_currents(background, float_background, extra_bits=3 * GUARD_BITS // 2)

    def refine_currents(
        self, background: Background, float_background: Background, extra_bits: int
    ) -> Background:
        """Return the high-precision `background` with currents refined from those of `float_background`."""
        sources = background.compute_source_terms()

        def compute_residual(currents: list[acb]) -> list[acb]:
            telescoping_terms = background.compute_telescoping_terms(_convert_to_balls(currents))
            return list(_convert_to_balls(telescoping_terms - sources))

        start = list(_convert_to_balls(np.concatenate(float_background.currents, axis=None)))
        solve_linear = build_least_squares_solver(float_background.compute_telescoping_terms())
        currents = refine_root(compute_residual, solve_linear, start, self._bits + extra_bits)
        return background.with_currents(_convert_to_balls(currents))

    def refine_eigenvector(
        self,
        matrices: EigenEquation,
        evaluate_equation: Callable[[np.ndarray], EigenEquation],
        vector: np.ndarray,
        extra_bits: int = GUARD_BITS // 2,
    ) -> tuple[np.ndarray, acb]:
        """Refine an eigenvector, keeping its zeros and its first nonzero entry fixed.

        Args:
            matrices: The equation in double precision. Columns beyond `vector` are auxiliary unknowns.
            evaluate_equation: Evaluates the same equation on a vector of balls.
            vector: A solution from a sparse basis.
            extra_bits: The accuracy beyond this refiner's precision.

        Returns:
            The entries of `vector` as balls, and the eigenvalue in the Hamiltonian's unit.
        """
        # The unknowns are the vector, the auxiliary unknowns, and last the eigenvalue.
        x = np.concatenate([vector, np.zeros(matrices.image.shape[1] - len(vector) + 1)]).astype(complex)
        auxiliary = np.arange(len(vector), len(x))

        def build_jacobian() -> scipy.sparse.csc_array:
            energy_column = scipy.sparse.csr_array(-(matrices.state @ x[:-1])[:, None])
            blocks = [[matrices.image - matrices.state * x[-1], energy_column], [matrices.forbidden, None]]
            return scipy.sparse.block_array(blocks, format="csc")

        jacobian = build_jacobian()
        x[auxiliary] = -build_least_squares_solver(jacobian[:, auxiliary])(jacobian @ x)
        free = np.concatenate([np.flatnonzero(vector)[1:], auxiliary])
        solve_linear = build_least_squares_solver(build_jacobian()[:, free])

        def compute_correction(residual: np.ndarray) -> np.ndarray:
            correction = np.zeros(len(x), dtype=complex)
            correction[free] = solve_linear(residual)
            return correction

        def compute_residual(values: list[acb]) -> list[acb]:
            equation = evaluate_equation(_convert_to_balls(values[:-1]))
            residual = equation.image - equation.state * values[-1]
            return list(_convert_to_balls([*residual, *equation.forbidden]))

        solution = refine_root(
            compute_residual, compute_correction, list(_convert_to_balls(x)), self._bits + extra_bits
        )
        return _convert_to_balls(solution[: len(vector)]), solution[-1]

    def recognise_array(self, values: np.ndarray) -> np.ndarray:
        """Return the array of balls `values` as SymPy numbers. Values equal to 13 digits are recognised once.

        Raises:
            RecognitionError: If a value is not recognised.
        """
        floats = map(complex, values.ravel())
        keys = [complex(f"{value:.13g}") if abs(value) > 2.0**-self._bits else 0 for value in floats]
        balls = _convert_to_balls(values.ravel())
        new = {key: ball for key, ball in zip(keys, balls, strict=True) if key not in self._recognised}
        self._recognised.update(zip(new, recognise_entries(self._field, list(new.values())), strict=True))
        return np.array([self._recognised[key] for key in keys], dtype=object).reshape(values.shape)

    def recognise_block(self, block: SiteBlock) -> SiteBlock:
        """Return `block`, a block of balls, with exact entries divided by their common rational factor."""
        return block.with_values(remove_common_factor(self.recognise_array(block.values)))

    def recognise_energy(self, value: acb) -> sp.Expr:
        """Return `value`, an energy in the Hamiltonian's unit, as an exact number in the model's units."""
        return recognise_energy(self.model, acb(value), self.hamiltonian.unit, [self._field])


def run_with_refiner[Result](
    model: Model, fit: Callable[[BlockRefiner], Result], hints: Sequence[sp.Expr] = ()
) -> Result:
    """Call `fit` with a `BlockRefiner` of increasing precision, and return its first result.

    `hints` are irrationals, besides those of `model`, that the entries are likely to contain.

    Raises:
        RecognitionError: If `fit` raises it at every precision.
    """
    return refine_and_recognise(
        _EXCITATION_PRECISIONS, lambda precision: fit(BlockRefiner(model, precision, hints))
    )


def build_block_tensor(block: SiteBlock) -> Tensor:
    """Convert a `block` of SymPy numbers to a claim's `Tensor` on the same number of sites."""
    block_words = map(tuple, enumerate_words(block.model, block.width).tolist())
    return build_word_tensor(block_words, block.values.reshape(block.shape))


def build_site_tensor(model: Model, entries: np.ndarray) -> Tensor:
    """Convert SymPy `entries` of shape (allowed level, left, right) to a claim's one-site `Tensor`."""
    return build_word_tensor(list_allowed_words(model, 1), entries)
