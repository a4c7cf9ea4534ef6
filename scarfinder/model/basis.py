"""The basis of configurations that a model's constraint allows: enumeration, lookup and permutation.

A configuration has a level for every site of a chain. A word has the levels of a few consecutive sites.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from scarfinder.errors import InputError
from scarfinder.model.automaton import build_bond_automaton, count_configurations
from scarfinder.model.model import Model
from scarfinder.model.operators import Word

MAX_DIMENSION = 5_000_000
MAX_WORDS = 20_000


class ProblemTooLargeError(Exception):
    """A local equation, or its list of words, exceeds a size limit."""


def enumerate_basis(model: Model, length: int, boundary: str) -> np.ndarray:
    """Return the allowed configurations of `length` sites with `boundary` "open" or "ring".

    Returns:
        An int8 array of levels, shape (configuration, site), with its rows in lexicographic order.

    Raises:
        InputError: If there are no configurations, or more than `MAX_DIMENSION`.
    """
    if (dimension := count_configurations(model, length, boundary)) > MAX_DIMENSION:
        raise InputError(
            f"{length} sites have {dimension:,} configurations, more than the limit of {MAX_DIMENSION:,} "
            "for exact diagonalisation"
        )
    configurations = np.zeros((1, 0), dtype=np.int8)
    automaton_states = np.zeros(1, dtype=int)
    for table in build_bond_automaton(model, length, boundary):
        prefix, level = np.nonzero(table[automaton_states] >= 0)
        configurations = np.column_stack([configurations[prefix], level.astype(np.int8)])
        automaton_states = table[automaton_states[prefix], level]
    return configurations


def compute_digit_weights(level_count: int, length: int) -> np.ndarray:
    """Return the weight of each of `length` digits in base `level_count`, the most significant first.

    `configurations @ weights` gives integer codes that ascend in lexicographic order. The dtype is `object`
    if the codes overflow 64 bits.
    """
    fits_int64 = level_count**length < 2**63
    return np.array(
        [level_count**k for k in reversed(range(length))], dtype=np.int64 if fits_int64 else object
    )


def find_sorted_indices(codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Return the index of each of `queries` in the ascending array `codes`, or -1 where it is absent."""
    indices = np.minimum(np.searchsorted(codes, queries), len(codes) - 1)
    return np.where(codes[indices] == queries, indices, -1)


def compute_fermion_parities(model: Model, configurations: np.ndarray) -> np.ndarray:
    """Return the number of fermions modulo 2 in each row of `configurations`, shape (configuration, site)."""
    return np.array(model.parities, dtype=np.int8)[configurations].sum(axis=1) % 2


def permute_configurations(
    model: Model, configurations: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Permute the sites of each row of `configurations`, so that site k gets the level of site `sources[k]`.

    Returns:
        The permuted rows, and for each the sign of reordering its fermions.
    """
    images = configurations[:, sources]
    if not model.has_fermions:
        return images, np.ones(len(images))
    parities = np.array(model.parities)[images]
    crossings = np.triu(sources[:, None] > sources)
    return images, (-1.0) ** ((parities @ crossings) * parities).sum(axis=1)


def violates_constraint(
    model: Model, configuration: Sequence[int], sites: Sequence[int], is_ring: bool
) -> bool:
    """Return whether a forbidden pattern of `model` occurs in `configuration` and overlaps `sites`.

    Args:
        model: Supplies the forbidden patterns.
        configuration: The level of each site.
        sites: Consecutive site indices, ascending.
        is_ring: Whether patterns wrap around the ends of `configuration`.
    """
    length = len(configuration)
    return any(
        all(
            configuration[(start + offset) % length] in matching_levels
            for offset, matching_levels in enumerate(pattern)
        )
        for pattern in model.forbid
        for start in range(sites[0] - len(pattern) + 1, sites[0] + len(sites))
        if is_ring or 0 <= start <= length - len(pattern)
    )


@lru_cache(maxsize=256)
def enumerate_words(model: Model, width: int) -> np.ndarray:
    """Return the allowed configurations of `width` open sites, shape (word, site), in lexicographic order."""
    return enumerate_basis(model, width, "open") if width else np.zeros((1, 0), dtype=np.int8)


@lru_cache(maxsize=256)
def count_words(model: Model, width: int) -> int:
    """Return the number of allowed configurations of `width` open sites, without listing them."""
    return count_configurations(model, width, "open") if width else 1


@lru_cache(maxsize=256)
def list_allowed_words(model: Model, length: int) -> tuple[Word, ...]:
    """Return the rows of `enumerate_words(model, length)` as tuples.

    Raises:
        ProblemTooLargeError: If some length below `length` has more than `MAX_WORDS` configurations.
    """
    for prefix_length in range(length):
        if count_words(model, prefix_length) > MAX_WORDS:
            raise ProblemTooLargeError(f"more than {MAX_WORDS:,} configurations of {prefix_length} sites")
    return tuple(map(tuple, enumerate_words(model, length).tolist()))
