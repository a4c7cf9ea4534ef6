"""The choice between the compiled chain and the dense one. It depends on sizes only, never on timing.

A chain is a sweep backend: an MPS with its environments. A label is the state of the constraint's automaton
that a bond index carries.
"""

from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from scarfinder.dmrgs.labelled_mps import LabelledMPS
from scarfinder.dmrgs.problem import SweepProblem
from scarfinder.dmrgs.sweeps import Truncation

if TYPE_CHECKING:
    from scarfinder.dmrgs.compiled_chain import CompiledChain
    from scarfinder.dmrgs.dense_chain import DenseChain

type SearchChain = DenseChain | CompiledChain

_MAX_COMPILED_UNKNOWNS = 300  # above this, conjugate gradient on BLAS is faster than compiled Cholesky
_MAX_COMPILED_FUSED_SIZE = 160  # the bond capacity times the number of levels


@cache
def _import_compiled_chain() -> type[CompiledChain] | None:
    """Return the compiled chain's class, or None if Numba cannot be imported."""
    try:
        from scarfinder.dmrgs.compiled_chain import CompiledChain
    except ImportError:  # Numba may not support the installed Python or NumPy
        return None
    return CompiledChain


@lru_cache(maxsize=256)
def _estimate_unknown_count(problem: SweepProblem, bond_dimension: int) -> float:
    """Estimate the number of entries of the two-site tensor at the middle of the chain.

    The estimate assumes that all labels have equal shares of `bond_dimension`.
    """
    middle = problem.length // 2
    left_table, right_table = problem.automaton[middle - 1 : middle + 1]
    path_count = np.bincount(left_table[left_table >= 0]) @ (right_table >= 0).sum(axis=1)
    return float(path_count * bond_dimension**2 / (len(left_table) * (right_table.max() + 1)))


def estimate_step_cost(problem: SweepProblem, bond_dimension: int) -> float:
    """Estimate the microseconds of one two-site step at `bond_dimension`, from sizes alone."""
    size = _estimate_unknown_count(problem, bond_dimension)
    return 2 + min(0.005 * size**2, 400 + 0.02 * size**1.5)


def create_chain(
    problem: SweepProblem, dtype: np.dtype, bond_dimension: int, bond_capacity: int
) -> SearchChain:
    """Return a chain with no state loaded: a compiled one if it is small and Numba imports, else a dense one.

    Args:
        problem: The Hamiltonian.
        dtype: The data type of the tensors.
        bond_dimension: The bond dimension of the sweeps.
        bond_capacity: The largest number of indices of one label in any state that will be loaded.
    """
    bond_capacity = max(bond_dimension, bond_capacity)
    is_small = (
        _estimate_unknown_count(problem, bond_dimension) <= _MAX_COMPILED_UNKNOWNS
        and bond_capacity * problem.level_count <= _MAX_COMPILED_FUSED_SIZE
    )
    compiled_chain_type = _import_compiled_chain() if is_small else None
    if compiled_chain_type is None:
        return create_dense_chain(problem, dtype)
    return compiled_chain_type(problem, dtype, bond_capacity)


def create_dense_chain(problem: SweepProblem, dtype: np.dtype) -> DenseChain:
    """Return a dense chain for `problem` with no state loaded, whose tensors have `dtype`."""
    # SciPy is slow to import, and most starts never need it.
    from scarfinder.dmrgs.dense_chain import DenseChain

    return DenseChain(problem, dtype)


def load_chain(
    problem: SweepProblem, state: LabelledMPS, bond_dimension: int, cutoff: float = 0.0
) -> SearchChain:
    """Return a new chain for `problem` with `state` loaded.

    The state is truncated to `bond_dimension`, and to squared Schmidt values of at least `cutoff`.
    """
    dtype = np.result_type(problem.dtype, *{tensor.dtype for tensor in state.tensors})
    truncation = Truncation(bond_dimension, cutoff)
    chain = create_chain(problem, dtype, bond_dimension, int(state.sizes.max()))
    chain.load(state, truncation)
    if getattr(chain, "max_unknown_count", 0) > _MAX_COMPILED_UNKNOWNS:  # the labels have unequal sizes
        state = chain.get_state()
        chain = create_dense_chain(problem, dtype)
        chain.load(state, truncation)
    return chain
