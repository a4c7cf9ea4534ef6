"""The local equation that makes a uniform MPS an eigenstate at every length.

With h the terms of Π H Π that start on the first tensor of a window, and e the energy density,

    (h - e) · A A ... A  =  B A  -  A B          on every allowed word of the window,

for some tensor B, the current, which spans one tensor fewer than the window (Garre Rubio et al.,
arXiv:2603.28349). Summed along a chain the right side telescopes. Each disorder term must annihilate the
tensors that it acts on, alone.

Words with a forbidden pattern must multiply to zero. The projected equation omits that condition: its
eigenstate is Π times the MPS, whose bond dimension may be much smaller than that of the state itself.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count

import numpy as np
import sympy as sp

from scarfinder.model.basis import ProblemTooLargeError, list_allowed_words
from scarfinder.model.connections import Move, apply_moves, build_moves, iter_disorder_moves
from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.model.terms import Term
from scarfinder.tensors.linalg import compute_svd, compute_truncation_rank
from scarfinder.tensors.numeric import compute_energy_unit, to_complex
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE
from scarfinder.uniform.elimination import WindowSystem
from scarfinder.uniform.polynomials import Monomial, PolynomialSystem, Product, Unknowns

MAX_TERMS = 400_000  # monomials of one equation

type PhaseMoves = list[list[Move]]  # of one term, at each phase of its coefficient; sites count from j


def _build_phase_moves(model: Model, terms: Iterable[Term], factor: sp.Expr) -> list[PhaseMoves]:
    """Return the moves of `factor` times `terms`, indexed by [term][phase], with sites counted from j.

    A phase is a value of j modulo the period of the term's coefficient.
    """
    return [
        [[move.shift(-j) for move in build_moves(model, term, j, factor)] for j in range(len(term.phases))]
        for term in terms
    ]


@lru_cache(maxsize=8)
def _get_bulk_moves(model: Model, factor: sp.Expr) -> list[PhaseMoves]:
    """Return the cached `_build_phase_moves` of `factor` times the bulk terms of `model`."""
    return _build_phase_moves(model, model.bulk, factor)


def compute_mean_diagonal(moves: Iterable[Move], level_count: int) -> float:
    """Return the total energy of `moves` at infinite temperature, on sites of `level_count` levels.

    The constraint is ignored.
    """
    return sum(
        to_complex(value).real / level_count ** len(move.sites)
        for move in moves
        for bra, kets in move.elements.items()
        for ket, value in kets
        if ket == bra
    )


class LocalEquation:
    """The local equation of (H - Σ μ_k Q_k) / energy_unit for one cell, as a system of matrix polynomials.

    Each matrix of A and B, and each scalar, is one variable. Their indices run through A, B, e and the μ_k.

    Args:
        model: The Hamiltonian H.
        site_count: The number of sites in the cell. A cell shorter than the model's period is repeated, and
            then has more currents than tensors.
        sites_per_tensor: The number of sites that are blocked into one tensor. It divides `site_count`.
        extra_operators: The terms of each operator Q_k, whose multiplier μ_k is unknown.
        unit: The energy unit. The default is `compute_energy_unit(model)`.
        is_projected: Whether forbidden words may have nonzero products.

    Attributes:
        period: The number of sites after which both the cell and all coefficients repeat.
        moves: For each tensor of a period, the moves of H that start on it.
        window_size: The number of tensors that the longest move spans, and at least 2.
        tensor_indices: [k][word] is the variable of that matrix of the k-th tensor A.
        current_indices: [k][word] is the same for the current B that starts on the k-th tensor.
        density_index: The variable of e, in energy units per site.
        multiplier_indices: The variables of the μ_k, in energy units.
    """

    def __init__(
        self,
        model: Model,
        site_count: int,
        sites_per_tensor: int = 1,
        extra_operators: Sequence[Sequence[Term]] = (),
        unit: sp.Expr | int | None = None,
        is_projected: bool = False,
    ) -> None:
        self.model = model
        self.site_count = site_count
        self.sites_per_tensor = sites_per_tensor
        self.is_projected = is_projected
        self.energy_unit = compute_energy_unit(model) if unit is None else sp.S(unit)
        extra_periods = (len(term.phases) for terms in extra_operators for term in terms)
        self.period = math.lcm(site_count, model.period, *extra_periods)
        self.moves = self._group_by_window(_get_bulk_moves(model, 1 / self.energy_unit))
        self._extra_moves = [
            self._group_by_window(_build_phase_moves(model, terms, sp.S.NegativeOne))
            for terms in extra_operators
        ]
        all_moves = [move for table in (self.moves, *self._extra_moves) for moves in table for move in moves]
        self.window_size = max([2] + [move.last // sites_per_tensor + 1 for move in all_moves])

        indices = count()
        tensor_words = list_allowed_words(model, sites_per_tensor)
        current_words = list_allowed_words(model, sites_per_tensor * (self.window_size - 1))
        self.tensor_indices = [
            {word: next(indices) for word in tensor_words} for _ in range(site_count // sites_per_tensor)
        ]
        self.current_indices = [
            {word: next(indices) for word in current_words} for _ in range(self.period // sites_per_tensor)
        ]
        self.density_index = next(indices)
        self.multiplier_indices = tuple(next(indices) for _ in extra_operators)
        self.variable_count = next(indices)

    def _group_by_window(self, term_moves: list[PhaseMoves]) -> list[list[Move]]:
        """Return, for each tensor of a period, the moves that start on it, with its first site as site 0."""
        span = self.sites_per_tensor
        windows: list[list[Move]] = [[] for _ in range(self.period // span)]
        for phases in term_moves:
            for j in range(self.period):
                for move in phases[j % len(phases)]:
                    start = (move.first + j) // span
                    windows[start % len(windows)].append(move.shift(j - start * span))
        return windows

    def get_product(self, start: int, word: Word) -> Product:
        """Return the variable indices whose product is the matrix of `word`, from the tensor `start` on."""
        span, tables = self.sites_per_tensor, self.tensor_indices
        return tuple(
            tables[(start + k) % len(tables)][word[site : site + span]]
            for k, site in enumerate(range(0, len(word), span))
        )

    def _list_minimal_forbidden_words(self) -> list[Word]:
        """Return the forbidden words on whole tensors that become allowed without either end tensor."""
        model, span = self.model, self.sites_per_tensor
        pattern_width = max(map(len, model.forbid), default=1)
        forbidden = []
        for length in range(span, pattern_width + span - 1, span):
            allowed = set(list_allowed_words(model, length + span))
            prefixes = list_allowed_words(model, length)
            suffixes = set(prefixes)
            extended = (prefix + last for prefix in prefixes for last in list_allowed_words(model, span))
            forbidden += [word for word in extended if word not in allowed and word[span:] in suffixes]
        return forbidden

    def _build_window_terms(self, rows: Iterator[int]) -> list[Monomial]:
        """Return the monomials of (h - e) A...A - B A + A B, with one of `rows` per window and word.

        Raises:
            ProblemTooLargeError: There are more than `MAX_TERMS` monomials.
        """
        span = self.sites_per_tensor
        words = list_allowed_words(self.model, span * self.window_size)
        operators: list[tuple[Product, list[list[Move]]]] = [((), self.moves)]
        for index, moves in zip(self.multiplier_indices, self._extra_moves, strict=True):
            operators.append(((index,), moves))
        terms: list[Monomial] = []
        for start, current in enumerate(self.current_indices):
            next_current = self.current_indices[(start + 1) % len(self.current_indices)]
            products = {word: self.get_product(start, word) for word in words}
            for word, product in products.items():
                row = next(rows)
                terms.append((row, (self.density_index, *product), sp.Integer(-span)))
                terms.append((row, (current[word[:-span]], product[-1]), sp.S.NegativeOne))
                terms.append((row, (product[0], next_current[word[span:]]), sp.S.One))
                terms += [
                    (row, multiplier + ket_product, value)
                    for multiplier, moves in operators
                    for ket_product, value in apply_moves(moves[start], word, products)
                ]
                if len(terms) > MAX_TERMS:
                    raise ProblemTooLargeError(f"more than {MAX_TERMS:,} terms")
        return terms

    def _build_disorder_terms(self, rows: Iterator[int]) -> list[Monomial]:
        """Return the monomials of each disorder term applied to its tensors, consuming indices of `rows`."""
        span, terms = self.sites_per_tensor, []
        for _, _, moves in iter_disorder_moves(self.model, range(self.period), 1 / self.energy_unit):
            start = min(move.first for move in moves) // span
            end = max(move.last for move in moves) // span
            words = list_allowed_words(self.model, span * (end - start + 1))
            products = {word: self.get_product(start, word) for word in words}
            terms += build_annihilation_terms([move.shift(-start * span) for move in moves], products, rows)
        return terms

    @cached_property
    def system(self) -> PolynomialSystem:
        """The polynomial system: the rows of the windows, then of forbidden words, then of disorder.

        Raises:
            ProblemTooLargeError: The windows have too many words, or more than `MAX_TERMS` monomials.
        """
        rows = count()
        terms = self._build_window_terms(rows)
        if not self.is_projected:
            for word in self._list_minimal_forbidden_words():
                for start in range(len(self.tensor_indices)):
                    terms.append((next(rows), self.get_product(start, word), sp.S.One))
        terms += self._build_disorder_terms(rows)
        if self.is_single_window:
            return WindowSystem(self.model.levels, self.window_size, terms)
        return PolynomialSystem(self.variable_count, next(rows), terms)

    @property
    def is_single_window(self) -> bool:
        """Whether one matrix h on one window is the whole equation, so that B can be eliminated."""
        return self.period == 1 and not (self.model.forbid or self.model.disorder or self.multiplier_indices)

    @cached_property
    def central_density(self) -> float:
        """The energy per site at infinite temperature, in energy units."""
        all_moves = (move for moves in self.moves for move in moves)
        return compute_mean_diagonal(all_moves, self.model.levels) / self.period

    def get_tensor_slice(self, k: int) -> slice:
        """Return the slice of variable indices of the `k`-th tensor A."""
        word_count = len(self.tensor_indices[0])
        return slice(k * word_count, (k + 1) * word_count)

    @property
    def tensor_variable_count(self) -> int:
        """The number of variables of A, which precede all others."""
        return len(self.tensor_indices) * len(self.tensor_indices[0])


def build_annihilation_terms(
    moves: Sequence[Move], products: dict[Word, Product], rows: Iterator[int]
) -> list[Monomial]:
    """Return the monomials of `moves` applied to a state, whose matrix on each word is given by `products`.

    The rows vanish if `moves` annihilate the state. Each word that a move connects to consumes one index of
    `rows`.
    """
    terms: list[Monomial] = []
    for word in products:
        if summands := list(apply_moves(moves, word, products)):
            row = next(rows)
            terms += [(row, product, value) for product, value in summands]
    return terms


def get_local_equation(
    model: Model, site_count: int, sites_per_tensor: int = 1, is_projected: bool = False
) -> LocalEquation:
    """Return the cached `LocalEquation` of `model` alone, in its default energy unit."""
    return _get_cached_equation(model, site_count, sites_per_tensor, is_projected)


# Called with positional arguments only, so that defaults and keywords share one cache entry.
@lru_cache(maxsize=64)
def _get_cached_equation(
    model: Model, site_count: int, sites_per_tensor: int, is_projected: bool
) -> LocalEquation:
    return LocalEquation(model, site_count, sites_per_tensor, is_projected=is_projected)


@lru_cache(maxsize=256)
def _get_unpadded_mask(equation: LocalEquation, bond_dimensions: tuple[int, ...]) -> np.ndarray:
    """Return the mask, shape (variable, χ, χ), of the entries of A and B that are not padding.

    `bond_dimensions` has the dimension to the left of each tensor. The result is cached, and must not be
    mutated.
    """
    mask = np.zeros((equation.variable_count, max(bond_dimensions), max(bond_dimensions)), dtype=bool)
    for tables, length in (
        (equation.tensor_indices, 1),
        (equation.current_indices, equation.window_size - 1),
    ):
        for k, table in enumerate(tables):
            mask[
                list(table.values()),
                : bond_dimensions[k % len(bond_dimensions)],
                : bond_dimensions[(k + length) % len(bond_dimensions)],
            ] = True
    return mask


@dataclass(frozen=True, eq=False)
class EquationPoint:
    """Values for all variables of a local equation. They need not solve it.

    Attributes:
        equation: The equation whose variables these are.
        bond_dimensions: The bond dimension to the left of each tensor.
        values: Shape (variable, χ, χ), where χ is the largest bond dimension. Smaller matrices are padded
            with zeros, and a scalar is a multiple of the identity.
        pattern: An optional mask of that shape. Entries of A and B outside it are zero, and stay so.
    """

    equation: LocalEquation
    bond_dimensions: tuple[int, ...]
    values: np.ndarray
    pattern: np.ndarray | None = None

    def get_bond_dimension(self, k: int) -> int:
        """Return the bond dimension to the left of the `k`-th tensor, counted cyclically."""
        return self.bond_dimensions[k % len(self.bond_dimensions)]

    def with_values(self, values: np.ndarray) -> EquationPoint:
        """Return a point that differs only in its `values`, which are not copied."""
        return EquationPoint(self.equation, self.bond_dimensions, values, self.pattern)

    @property
    def density(self) -> float:
        """The energy per site, in the units of the model file."""
        return float(self.values[self.equation.density_index, 0, 0].real * self.equation.energy_unit)

    @property
    def residual_norm(self) -> float:
        """The Frobenius norm of all rows of the equation."""
        system = self.equation.system
        return float(np.linalg.norm(system.compute_residual(system.evaluate_products(self.values))))

    def get_unknowns(
        self, fixed_scalars: Iterable[int] = (), tensor_mask: np.ndarray | bool = True
    ) -> Unknowns:
        """Return the entries that a solver may change: never the padding, nor those outside `pattern`.

        Args:
            fixed_scalars: The variable indices of scalars that keep their values.
            tensor_mask: Which entries of A are unknown. It broadcasts to (variable of A, χ, χ).
        """
        equation = self.equation
        mask = _get_unpadded_mask(equation, self.bond_dimensions).copy()
        mask[: equation.tensor_variable_count] &= tensor_mask
        if self.pattern is not None:
            mask &= self.pattern
        scalars = {equation.density_index, *equation.multiplier_indices} - set(fixed_scalars)
        return Unknowns(mask, tuple(sorted(scalars)))

    def get_tensor(self, k: int) -> np.ndarray:
        """Return a writable view of the `k`-th tensor A, shape (left, allowed word, right)."""
        left, right = self.get_bond_dimension(k), self.get_bond_dimension(k + 1)
        return self.values[self.equation.get_tensor_slice(k), :left, :right].swapaxes(0, 1)

    def to_bulk(self, cutoff: float = ACCUMULATED_ROUNDING_TOLERANCE) -> Bulk:
        """Return one tensor per site, for a whole period of the model.

        Tensors of several sites are split by SVDs, without singular values below the relative `cutoff`.
        """
        equation, level_count = self.equation, self.equation.model.levels
        tensors = []
        for k, table in enumerate(equation.tensor_indices):
            level_axes = [level_count] * equation.sites_per_tensor
            shape = (self.get_bond_dimension(k), *level_axes, self.get_bond_dimension(k + 1))
            block = np.zeros(shape, self.values.dtype)
            block[(slice(None), *np.array(list(table)).T)] = self.get_tensor(k)
            while block.ndim > 3:
                u, singular_values, vh = compute_svd(block.reshape(len(block) * level_count, -1))
                rank = compute_truncation_rank(singular_values, None, cutoff)
                tensors.append((u[:, :rank] * singular_values[:rank]).reshape(len(block), level_count, rank))
                block = vh[:rank].reshape(rank, *block.shape[2:])
            tensors.append(block)
        return Bulk(tuple(tensors) * (equation.period // equation.site_count))
