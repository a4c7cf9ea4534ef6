"""A gauge in which a bulk's entries are small integers, or Gaussian integers, if it has one.

The only distinguished vectors of a generic tensor are eigenvectors, and these introduce roots of polynomials
of high degree that the state does not need. Here instead the products of the tensors span a lattice of
matrices. The matrices that map this lattice into itself form an *order*, a subring of finite rank. Enlarged
to a maximal order, it is the ring of all integer matrices in the required gauge, or close to it. One of its
short elements has an integer eigenvalue, and the LLL-reduced orbit of that eigenvector is the new bond basis.

A *lattice* here is a list of complex matrices, known to some hundreds of bits, that is a basis over the
integers.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from itertools import product
from operator import add, mul

import numpy as np
import scipy.linalg
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq_mat, fmpz, fmpz_mat

from scarfinder.exact.recognition import round_to_integer
from scarfinder.tensors.uniform_mps import compute_fixed_points
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE, RANK_TOLERANCE, SEARCH_NOISE_TOLERANCE
from scarfinder.uniform.gauge import FixedGauge
from scarfinder.uniform.newton import FitError

type Lattice = list[acb_mat]
type SiteMatrices = Sequence[acb_mat]  # one matrix for each level

MAX_INTEGER_GAUGE_BOND = 10
_MAX_SPANNING_CELLS = 8  # products of this many cells must span all matrices
_TRACE_SAMPLE_COUNT = 6
_EIGENVALUE_SAMPLE_COUNT = 3_000
_LLL_BITS = 120  # the bits of each entry that lattice reduction uses
_CHECK_BITS = 40  # the further bits to which the relations that it finds are checked
# With as many redundant generators as the rank, the relations are short. A loose reduction on few bits finds
# them many times faster, and the remaining basis is then reduced in full.
_COARSE_LLL_BITS = 44
_LARGE_RANK = 30
_GAUGE_SCALE = 1_047_100  # multiplies a gauge matrix before its entries are rounded to integers


def _to_float_stack(matrices: Sequence[acb_mat]) -> np.ndarray:
    """Convert `matrices` to a complex array of shape (matrix, row, column)."""
    return np.array([[[complex(entry) for entry in row] for row in matrix.tolist()] for matrix in matrices])


def _flatten_matrices(matrices: Sequence[acb_mat]) -> acb_mat:
    """Return the matrix whose rows are the entries of each of `matrices`."""
    return acb_mat([matrix.entries() for matrix in matrices])


def _combine_matrices(weights: fmpz_mat | arb_mat, matrices: Sequence[acb_mat]) -> list[acb_mat]:
    """Return one linear combination of `matrices` for each row of `weights`."""
    shape = matrices[0].nrows(), matrices[0].ncols()
    return [acb_mat(*shape, row) for row in (acb_mat(weights) * _flatten_matrices(matrices)).mid().tolist()]


def _compute_real_rank(matrices: Sequence[acb_mat]) -> int:
    """Return the dimension of the span of `matrices` over the real numbers."""
    rows = _to_float_stack(matrices).reshape(len(matrices), -1)
    tolerance = 10 * ACCUMULATED_ROUNDING_TOLERANCE * np.abs(rows).max()
    return int(np.linalg.matrix_rank(np.hstack([rows.real, rows.imag]), tolerance))


def _reduce_lattice(generators: Sequence[acb_mat]) -> Lattice:
    """Return an LLL-reduced basis of the integer combinations of `generators`, which may be dependent.

    Raises:
        FitError: If the generators are zero, or their integer combinations are dense.
    """
    largest = np.abs(_to_float_stack(generators)).max()
    if not largest:
        raise FitError("the products of the tensors are zero")
    rank, count = _compute_real_rank(generators), len(generators)
    is_coarse = _LARGE_RANK < rank < 0.6 * count
    bits = _COARSE_LLL_BITS if is_coarse else _LLL_BITS
    scale = arb(2) ** (bits - round(np.log2(largest) + 0.123))
    rows = [
        [int(index == other) for other in range(count)]
        + [round_to_integer(part * scale) for entry in matrix.entries() for part in (entry.real, entry.imag)]
        for index, matrix in enumerate(generators)
    ]
    reduced = fmpz_mat(rows).lll(delta=0.75 if is_coarse else 0.99)  # type: ignore[call-overload]
    weights = [row[:count] for row in reduced.tolist()]
    basis = fmpz_mat(weights[count - rank :])
    if count > rank:
        relations = fmpz_mat(weights[: count - rank])
        error = np.abs(_to_float_stack(_combine_matrices(relations, generators))).max()
        if error > largest / 2 ** (_LLL_BITS + _CHECK_BITS):
            raise FitError("the integer combinations of the tensors form no lattice")
        # LLL adds huge multiples of the relations, to exploit their rounding errors. That would cost digits.
        multiples = fmpq_mat(relations * relations.transpose()).solve(fmpq_mat(relations * basis.transpose()))
        floors = fmpz_mat([[multiple.floor() for multiple in row] for row in multiples.transpose().tolist()])
        basis -= floors * relations
    lattice = _combine_matrices(basis, generators)
    return _reduce_lattice(lattice) if is_coarse else lattice


def _multiply_lattices(*factors: Lattice) -> Lattice:
    """Return the lattice generated by all products of one element from each of `factors`.

    If there are many products, twice the rank of random ones are used, which suffices with high probability.
    """
    rng = np.random.default_rng(0)
    entry_count = factors[0][0].nrows() * factors[-1][0].ncols()
    sample_count = 4 * entry_count + 8
    if math.prod(map(len, factors)) <= min(sample_count, 2 * _LARGE_RANK):
        return _reduce_lattice([reduce(mul, matrices) for matrices in product(*factors)])

    def sample_elements(lattice: Lattice) -> list[acb_mat]:
        weights = rng.integers(-1, 2, (sample_count, len(lattice)))
        # Sparse combinations reduce faster, but a small number of them would miss a direction.
        if entry_count > _LARGE_RANK:
            weights *= rng.random(weights.shape) < 9 / len(lattice)
        return _combine_matrices(fmpz_mat(weights.tolist()), lattice)

    def sample_products() -> list[acb_mat]:
        return [reduce(mul, matrices) for matrices in zip(*map(sample_elements, factors), strict=True)]

    sums = [reduce(add, terms) for terms in zip(*(sample_products() for _ in range(3)), strict=True)]
    return _reduce_lattice(sums[: max(2 * _compute_real_rank(sums) + 8, 2 * _LARGE_RANK)])


def _compute_trace_form(lattice: Lattice) -> arb_mat:
    """Return the Gram matrix Re tr(x y) of the square matrices in `lattice`."""
    transposes = [matrix.transpose() for matrix in lattice]
    return (_flatten_matrices(lattice) * _flatten_matrices(transposes).transpose()).real.mid()


def _compute_dual_lattice(lattice: Lattice) -> Lattice:
    """Return a basis of the x in the real span of `lattice` such that Re tr(x y) is an integer for all its y.

    Raises:
        FitError: If the trace form of `lattice` is degenerate.
    """
    try:
        return _combine_matrices(_compute_trace_form(lattice).inv().mid(), lattice)
    except ZeroDivisionError:
        raise FitError("the trace form of the tensors is degenerate") from None


def _to_conditioned_gauge(cell: Sequence[SiteMatrices]) -> list[SiteMatrices]:
    """Return `cell` in a well-conditioned gauge, near the right canonical one.

    The gauge matrices are rounded to integers, so that floating-point noise does not reach the lattices.
    """
    environments = compute_fixed_points([_to_float_stack(matrices).swapaxes(0, 1) for matrices in cell])
    if environments is None:
        raise FitError("the transfer matrix of the tensors is nilpotent")
    gauges = []
    _, right_environments = environments
    for environment in right_environments:
        root = np.linalg.cholesky(
            environment / np.trace(environment) + RANK_TOLERANCE * np.eye(len(environment))
        )
        gauges.append(acb_mat(np.round(root * _GAUGE_SCALE).tolist()))
    return [
        [(gauges[site].inv() * matrix * gauges[(site + 1) % len(cell)]).mid() for matrix in matrices]
        for site, matrices in enumerate(cell)
    ]


def _build_product_lattice(site_lattices: Sequence[Lattice]) -> Lattice:
    """Return the lattice of products of `site_lattices` over n + 1 cells, where n span all matrices.

    It is divided by the trace of one element, which removes the arbitrary normalisation of the tensors.

    Raises:
        FitError: If n would exceed `_MAX_SPANNING_CELLS`.
    """
    bond = site_lattices[0][0].nrows()
    spanned = np.eye(bond)[None]
    for cell_count in range(1, _MAX_SPANNING_CELLS + 1):
        for lattice in site_lattices:
            right_bond = lattice[0].ncols()
            products = (spanned[:, None] @ _to_float_stack(lattice)).reshape(-1, bond * right_bond)
            spanned = scipy.linalg.orth(products.T, RANK_TOLERANCE).T.reshape(-1, bond, right_bond)
        if len(spanned) == bond**2:
            basis = _multiply_lattices(*list(site_lattices) * (cell_count + 1))
            traces = np.abs(np.trace(_to_float_stack(basis), axis1=1, axis2=2))
            trace = basis[int(np.argmax(traces > 0.1047 * traces.max()))].trace()
            return [(matrix / trace).mid() for matrix in basis]
    raise FitError("the products of the tensors do not span all matrices")


def _compute_right_order(lattice: Lattice) -> Lattice:
    """Return the ring of the matrices x for which `lattice`·x is contained in `lattice`."""
    dual = _reduce_lattice(_compute_dual_lattice(lattice))
    return _reduce_lattice(_compute_dual_lattice(_multiply_lattices(dual, lattice)))


def _has_complex_traces(cell: list[SiteMatrices]) -> bool:
    """Return whether traces of random products span two dimensions over the integers, not one.

    Raises:
        FitError: If they form no lattice, which cheaply rules out any integer gauge.
    """
    rng = np.random.default_rng(0)
    traces = []
    for _ in range(_TRACE_SAMPLE_COUNT):
        factors = [
            _combine_matrices(fmpz_mat(rng.integers(-2, 3, (1, len(matrices))).tolist()), matrices)[0]
            for matrices in cell * 4
        ]
        traces.append(acb_mat([[reduce(mul, factors).trace()]]))
    return len(_reduce_lattice(traces)) > 1


def _enlarge_order(order: Lattice) -> Lattice:
    """Return an order that contains `order` and is maximal, or nearly so.

    Each step takes the right order of the radical at the primes of the discriminant, until the discriminant
    stops changing.
    """
    previous_discriminant = 0
    while True:
        discriminant = abs(round_to_integer(_compute_trace_form(order).det()))
        if discriminant <= 1 or discriminant == previous_discriminant:
            return order
        modulus = math.prod(int(prime) for prime, _ in fmpz(discriminant).factor_smooth(24) if prime < 2**40)
        generators = [*_compute_dual_lattice(order), *(element / modulus for element in order)]
        radical = _compute_dual_lattice(_reduce_lattice(generators))
        order = _compute_right_order(_reduce_lattice(radical))
        previous_discriminant = discriminant


def _find_rational_eigenvector(order: Lattice) -> acb_mat:
    """Return a left eigenvector, as a row, of a short element of `order` with a simple integer eigenvalue.

    Raises:
        FitError: If no sampled element has such an eigenvalue.
    """
    rng = np.random.default_rng(0)
    bond, rank = order[0].nrows(), len(order)
    shape = (_EIGENVALUE_SAMPLE_COUNT, rank)
    weights = np.vstack(
        [np.eye(rank, dtype=int), rng.integers(-1, 2, shape) * (rng.random(shape) < 4 / rank)]
    )
    eigenvalues = np.linalg.eigvals(np.tensordot(weights, _to_float_stack(order), 1))
    integers = np.round(eigenvalues) if rank > bond**2 else np.round(eigenvalues.real)
    is_simple = (np.abs(eigenvalues[:, :, None] - eigenvalues[:, None]) < 0.05).sum(axis=2) == 1
    is_usable = is_simple & (np.abs(eigenvalues - integers) < RANK_TOLERANCE)
    if not is_usable.any():
        raise FitError("no short product of the tensors has a rational eigenvalue")
    sample = int(is_usable.any(axis=1).argmax())
    eigenvalue = complex(np.sort_complex(integers[sample, is_usable[sample]])[0])
    terms = (matrix * int(weight) for weight, matrix in zip(weights[sample], order, strict=True))
    element = sum(terms, acb_mat(bond, bond))
    # Inverse iteration, which gains a quarter of the working precision in each step.
    offset = arb(2) ** (-ctx.prec // 4)
    inverse = (element - acb_mat(np.eye(bond).tolist()) * (acb(eigenvalue) + offset)).mid().inv().mid()
    vector = acb_mat([np.sqrt(np.arange(2, bond + 2)).tolist()])
    for _ in range(4):
        vector = (vector * inverse * offset).mid()
    return vector


def _select_bond_basis(vectors: Lattice) -> acb_mat:
    """Return the square matrix whose rows are the first linearly independent ones of the row `vectors`.

    Raises:
        FitError: If `vectors` do not span the bond space.
    """
    selected: Lattice = []
    for vector in vectors:
        rows = _to_float_stack([*selected, vector])[:, 0]
        if np.linalg.matrix_rank(rows, rtol=RANK_TOLERANCE) > len(selected):
            selected.append(vector)
    if len(selected) < vectors[0].ncols():
        raise FitError("the orbit of the eigenvector does not span the bond")
    return _flatten_matrices(selected)


def _divide_by_gcd(matrices: SiteMatrices) -> np.ndarray:
    """Return `matrices` over the greatest common divisor of their entries, with shape (left, level, right).

    Raises:
        FitError: If the quotients are not small Gaussian integers.
    """
    entries = [acb_mat([[entry]]) for matrix in matrices for entry in matrix.entries()]
    divisor = _multiply_lattices(entries, [acb_mat([[1]]), acb_mat([[1j]])])[0][0, 0]
    tensor = _to_float_stack([matrix / divisor for matrix in matrices]).swapaxes(0, 1)
    integers = np.round(tensor)
    if np.abs(tensor).max() > 1 / RANK_TOLERANCE or np.abs(tensor - integers).max() > SEARCH_NOISE_TOLERANCE:
        raise FitError("the tensors have no gauge of small integers")
    phase = 1 if integers[integers != 0][0].real else 1j
    tensor = np.round(tensor * phase) + 0  # adding zero removes negative zeros
    return tensor if tensor.imag.any() else tensor.real


def _compute_integer_cell(cell: Sequence[SiteMatrices], is_gaussian: bool) -> list[np.ndarray]:
    """Return `cell` in a gauge of integers, or of Gaussian integers if `is_gaussian`.

    The result has one floating-point array of shape (left, level, right) for each site.

    Raises:
        FitError: If no such gauge is found.
    """
    units = (1, 1j) if is_gaussian else (1,)
    site_lattices = [
        _reduce_lattice([matrix * unit for matrix in matrices for unit in units]) for matrices in cell
    ]
    order = _enlarge_order(_compute_right_order(_build_product_lattice(site_lattices)))
    orbits = [_multiply_lattices([_find_rational_eigenvector(order)], order)]
    for lattice in site_lattices[:-1]:
        orbits.append(_multiply_lattices(orbits[-1], lattice))
    bases = list(map(_select_bond_basis, orbits))
    return [
        _divide_by_gcd([bases[site] * matrix * bases[(site + 1) % len(cell)].inv() for matrix in matrices])
        for site, matrices in enumerate(cell)
    ]


def find_integer_gauge(cell: Sequence[SiteMatrices]) -> FixedGauge | None:
    """Return a gauge of small integers or Gaussian integers for the irreducible `cell`.

    `cell` must be known to the working precision, which must be some hundreds of bits. Returns None if no
    such gauge is found, or if the largest bond dimension is 1 or exceeds `MAX_INTEGER_GAUGE_BOND`.
    """
    if not 1 < max(matrices[0].nrows() for matrices in cell) <= MAX_INTEGER_GAUGE_BOND:
        return None
    for is_gaussian in (False, True):
        with suppress(FitError):
            conditioned = _to_conditioned_gauge(cell)
            if _has_complex_traces(conditioned) and not is_gaussian:
                continue
            tensors = _compute_integer_cell(conditioned, is_gaussian)
            is_pinned = tuple(np.ones(tensor.shape, dtype=bool) for tensor in tensors)
            return FixedGauge(tuple(tensors), is_pinned, tuple(np.ones(len(tensor)) for tensor in tensors))
    return None
