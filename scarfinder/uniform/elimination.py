"""The local equation with the tensor B eliminated, for a large χ, a one-site cell and no constraint.

The equation is (h - e) A...A = B A - A B, and its tensor B is called the current.

B has d^(w - 2) times as many entries as A, for d levels and a window of w sites, so it dominates the cost of
a step. But it enters linearly, and follows from contractions alone. Let c contract the last site of a block
with a right inverse of A, so that c(B A) = B. Requiring c(R - B A + A B) = 0 for R = (h - e) A...A gives

    B = c(R) + A · c(B),

and c(B) obeys the same rule with one site fewer. With no site left it is a linear system in the transfer
matrix. Only A and e remain unknown, in the search and in the fit alike.

A block is an array of shape (..., left, word, right), whose leading axes broadcast.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from scarfinder.tensors.uniform_mps import build_site_transfer_matrix
from scarfinder.tolerances import RANK_TOLERANCE, SEARCH_NOISE_TOLERANCE
from scarfinder.uniform.polynomials import Monomial, PolynomialSystem, Unknowns

MIN_LARGE_CHI = 5  # below this bond dimension the elimination saves no time
_MAX_JACOBIAN_ENTRIES = 2e7


class WindowSystem(PolynomialSystem):
    """The local equation of a one-site cell, with a row for each word of `window_size` sites.

    Its variables are the `level_count` matrices of A, those of B, and e, in that order.
    """

    def __init__(self, level_count: int, window_size: int, terms: Sequence[Monomial]) -> None:
        super().__init__(level_count + level_count ** (window_size - 1) + 1, level_count**window_size, terms)
        self.level_count, self.window_size = level_count, window_size

    @cached_property
    def matrix(self) -> np.ndarray:
        """The dense matrix of h on the window, shape (word, word)."""
        words = product(range(self.level_count), repeat=self.window_size)
        columns = [self.table.index[word] for word in words]
        return self.coefficients[:, columns].toarray()


def estimate_elimination_cost(level_count: int, window_size: int, chi: int) -> float | None:
    """Return the floating-point operations of one Newton step with B eliminated, or None if it is not used.

    It is not used if `chi` is below `MIN_LARGE_CHI`, or if the Jacobian is too large to store.

    Args:
        level_count: The number of levels of a site.
        window_size: The number of sites in a window.
        chi: The bond dimension.
    """
    word_count, unknown_count = level_count**window_size, level_count * chi**2
    entry_count = unknown_count * word_count * chi**2
    if chi < MIN_LARGE_CHI or entry_count > _MAX_JACOBIAN_ENTRIES:
        return None
    return entry_count * (unknown_count + word_count)


def _contract_blocks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the block of `first` followed by `second`: their bond is contracted and their words joined."""
    rows, columns = first.shape[-3], second.shape[-1]
    joined = first.reshape(*first.shape[:-3], -1, first.shape[-1]) @ second.reshape(*second.shape[:-2], -1)
    return joined.reshape(*joined.shape[:-2], rows, -1, columns)


class CurrentElimination:
    """The residual and Jacobian of a `WindowSystem` as functions of A and e alone, since B is solved for.

    Args:
        system: The local equation.
        values: The point of evaluation, shape (variable, χ, χ). Its B is ignored, and it is not mutated.
        unknowns: The entries that a solver may change.

    Attributes:
        values: A copy of `values`, with B replaced by the solution.
        residual: (h - e) A...A - B A + A B for that B, shape (χ, word, χ).
        unknowns: The given `unknowns` without the entries of B.
    """

    def __init__(self, system: WindowSystem, values: np.ndarray, unknowns: Unknowns) -> None:
        self._current_slice = slice(system.level_count, -1)
        mask = unknowns.mask.copy()
        mask[self._current_slice] = False
        self.unknowns = Unknowns(mask, unknowns.scalars)
        self._tensor = tensor = np.ascontiguousarray(values[: system.level_count].swapaxes(0, 1))
        self._right_inverse = np.linalg.pinv(tensor.reshape(len(tensor), -1))
        transfer = build_site_transfer_matrix(tensor, self._right_inverse.conj().T.reshape(tensor.shape))
        self._one_minus_transfer = np.eye(len(transfer)) - transfer
        self._geometric_series = np.linalg.pinv(self._one_minus_transfer, RANK_TOLERANCE)  # 1 + T + T² + ...
        self._shifted_matrix = system.matrix - values[-1, 0, 0] * np.eye(system.row_count)  # h - e
        self._powers = [tensor]  # A, A A, ..., up to the whole window
        for _ in range(system.window_size - 1):
            self._powers.append(_contract_blocks(self._powers[-1], tensor))
        self.residual, self._current = self._subtract_telescoping(self._shifted_matrix @ self._powers[-1])
        self.values = values.astype(self._current.dtype)
        self.values[self._current_slice] = self._current.swapaxes(0, 1)

    @classmethod
    def try_create(
        cls, system: PolynomialSystem, values: np.ndarray, unknowns: Unknowns
    ) -> CurrentElimination | None:
        """Return `CurrentElimination(system, values, unknowns)`, or None if B cannot be eliminated.

        `system` must be a `WindowSystem` that `estimate_elimination_cost` accepts, and `unknowns` must
        include all of B. The transfer matrix of the A in `values` must have a single fixed point, so that A
        determines B up to a multiple of A...A.
        """
        if not (
            isinstance(system, WindowSystem)
            and estimate_elimination_cost(system.level_count, system.window_size, values.shape[1])
            and unknowns.mask[system.level_count : -1].all()
        ):
            return None
        elimination = cls(system, values, unknowns)
        singular_values = np.linalg.svd(elimination._one_minus_transfer, compute_uv=False)
        return elimination if (singular_values < SEARCH_NOISE_TOLERANCE).sum() == 1 else None

    def _solve_current(self, block: np.ndarray) -> np.ndarray:
        """Return the solution B of B = c(`block`) + A · c(B), with the contraction c of the module docstring.

        B is a block of one site fewer than `block`.
        """
        contracted = block.reshape(-1, len(self._right_inverse)) @ self._right_inverse
        contracted = contracted.reshape(*block.shape[:-2], -1, len(self._tensor))
        if contracted.shape[-2] == 1:
            series = self._geometric_series
            return (contracted.reshape(-1, len(series)) @ series.T).reshape(contracted.shape)
        return contracted + _contract_blocks(self._tensor, self._solve_current(contracted))

    def _subtract_telescoping(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (`block` - B A + A B, B), where B is `_solve_current(block)`."""
        current = self._solve_current(block)
        remainder = block - _contract_blocks(current, self._tensor) + _contract_blocks(self._tensor, current)
        return remainder, current

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the residual, shape (unknown, entry), and of B, shape (unknown, χ, word, χ)."""
        tensor, indices = self._tensor, self.unknowns.indices
        entries = indices[indices < tensor.size]
        blocks = [-self._powers[-1][None]] * len(self.unknowns.scalars)
        if len(entries):
            unit_changes = np.eye(tensor.size)[entries].reshape(-1, tensor.shape[1], len(tensor), len(tensor))
            unit_changes = np.ascontiguousarray(unit_changes.swapaxes(1, 2))
            window_changes = unit_changes
            for power in self._powers[:-1]:
                last_site_changes = _contract_blocks(power, unit_changes)
                window_changes = _contract_blocks(window_changes, tensor) + last_site_changes
            images = np.moveaxis(np.tensordot(self._shifted_matrix, window_changes, (1, 2)), 0, 2)
            images = images - _contract_blocks(self._current, unit_changes)
            blocks.insert(0, images + _contract_blocks(unit_changes, self._current))
        if not blocks:
            return np.zeros((0, self.residual.size)), np.zeros((0, *self._current.shape))
        residuals, currents = self._subtract_telescoping(np.concatenate(blocks))
        return residuals.reshape(len(residuals), -1), currents

    def build_normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (J†J, J†·residual), where J is the Jacobian of `residual` with respect to `unknowns`."""
        transpose = self._derivatives[0]
        # For a real J, passing one array twice lets BLAS use its symmetric product, in half the time.
        adjoint = transpose.conj() if np.iscomplexobj(transpose) else transpose
        return adjoint @ transpose.T, adjoint @ self.residual.ravel()

    @cached_property
    def _jacobian_pseudoinverse(self) -> np.ndarray:
        """The pseudo-inverse of the Jacobian, shape (unknown, entry of the residual)."""
        return np.linalg.pinv(self._derivatives[0].T, RANK_TOLERANCE)

    def solve_linearised_system(self, residual: np.ndarray) -> np.ndarray:
        """Return the least-squares solution dx of J dx = `residual`. A Newton step subtracts dx.

        Args:
            residual: The flattened rows of the full system, originally of shape (word, χ, χ).

        Returns:
            The flattened change of all variables, B included, originally of shape (variable, χ, χ).
        """
        size = len(self._tensor)
        remainder, current = self._subtract_telescoping(residual.reshape(-1, size, size).swapaxes(0, 1))
        step = self._jacobian_pseudoinverse @ remainder.ravel()
        change = self.unknowns.expand(step)
        change[self._current_slice] = (np.tensordot(step, self._derivatives[1], 1) - current).swapaxes(0, 1)
        return change.ravel()
