"""States that on-site charges alone make eigenstates, such as a ferromagnet's multiplet along any axis.

The extreme multiplet is the eigenspace of the largest eigenvalue of the charges' Casimir operator. Its states
may lie in a large Krylov sector, so the size of the sector does not identify them.
"""

from functools import lru_cache
from itertools import permutations, product
from math import comb

import numpy as np
from scipy import linalg, sparse

from scarfinder.spectra.hamiltonian import HilbertSpace
from scarfinder.tolerances import DEGENERATE_ENERGY_TOLERANCE, EIGENSTATE_RESIDUAL_TOLERANCE

MAX_MULTIPLET_TEST_DIMENSION = 750


def _list_traceless_operators(levels: int) -> list[sparse.csc_array]:
    """Return an orthonormal basis of the traceless matrices on `levels` states."""
    units = np.eye(levels)
    matrices = [np.outer(row, column) for row, column in permutations(units, 2)]
    matrices += [np.diag(row) for row in linalg.helmert(levels)]
    return list(map(sparse.csc_array, matrices))


def _find_charges(space: HilbertSpace, period: int) -> list[sparse.csr_array]:
    """Return a basis of the sums Q of on-site operators, with `period`, for which [H, Q] is again such a sum.

    This includes the ladder operators of a symmetry that a field breaks.
    """
    sums = [
        space.build_operator(([site], operator) for site in range(start, space.length, period))
        for start, operator in product(range(period), _list_traceless_operators(space.levels))
    ]
    trial_count = 2 + 3 * len(sums) // space.dimension
    trial = np.random.default_rng(0).standard_normal((space.dimension, trial_count))
    images = np.column_stack([(operator @ trial).ravel() for operator in sums])
    commutators = np.column_stack(
        [(space.matrix @ (operator @ trial) - operator @ (space.matrix @ trial)).ravel() for operator in sums]
    )
    span = linalg.orth(images)
    _, values, rows = linalg.svd(commutators - span @ (span.conj().T @ commutators), full_matrices=False)
    conserved = rows[values < DEGENERATE_ENERGY_TOLERANCE * np.linalg.norm(trial)].conj()
    return [sum(weight * operator for weight, operator in zip(row, sums, strict=True)) for row in conserved]


@lru_cache(maxsize=16)
def _find_extreme_multiplet(space: HilbertSpace, period: int) -> tuple[sparse.csr_array, float] | None:
    """Return the Casimir operator of the charges with `period`, and its largest eigenvalue.

    Returns None if there is no charge, or if that eigenvalue has more states than a ferromagnet's multiplet.
    """
    charges = _find_charges(space, period)
    if not charges:
        return None
    casimir = sparse.csr_array(sum(charge.conj().T @ charge + charge @ charge.conj().T for charge in charges))
    # The Casimir operator is block diagonal with small blocks, unless the charges are in a rotated basis.
    is_coupled = abs(casimir) > DEGENERATE_ENERGY_TOLERANCE
    _, labels = sparse.csgraph.connected_components(is_coupled, directed=False)
    dense, values = casimir.toarray(), []
    for label in range(labels.max() + 1):
        values += np.linalg.eigvalsh(dense[np.ix_(labels == label, labels == label)]).tolist()
    max_eigenvalue = max(values)
    degeneracy = sum(value > max_eigenvalue * (1 - DEGENERATE_ENERGY_TOLERANCE) for value in values)
    ferromagnet_degeneracy = comb(space.length + space.levels - 1, space.length)
    return (casimir, max_eigenvalue) if degeneracy <= ferromagnet_degeneracy else None


def is_in_extreme_multiplet(space: HilbertSpace, vector: np.ndarray, period: int) -> bool:
    """Return whether the normalised `vector` in `space` lies in the extreme multiplet of the on-site charges.

    The charges repeat after `period` sites. The result is False if `_find_extreme_multiplet` finds none.
    """
    if (multiplet := _find_extreme_multiplet(space, period)) is None:
        return False
    casimir, max_eigenvalue = multiplet
    residual = np.linalg.norm(casimir @ vector - max_eigenvalue * vector)
    return bool(residual < EIGENSTATE_RESIDUAL_TOLERANCE * max_eigenvalue)
