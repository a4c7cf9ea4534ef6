"""Exact sparse operators on a few sites: sums, products, exponentials and fermion signs.

A configuration of fermions is the product of its creation operators, in the order of sites and then of parts,
on the vacuum. So a creation operator takes a sign from each fermion before it: its Jordan-Wigner string.

While an expression is evaluated, a block is written as if the chain had only the block's sites, and products
add the strings on each other's sites. `expand_strings` then makes a term an ordinary matrix on any open
chain. On a ring, a fermion that crosses the seam also passes all the others: see `apply_seam_sign`.

Throughout, `parities[level]` is the number of fermions in a level, modulo 2.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.roots import to_root
from scarfinder.model import limits
from scarfinder.model.scalars import apply_function, check_size, compute_power, count_expanded_terms

_MAX_CHARACTERISTIC_DEGREE = 4  # for eigenvalues inside exp(...) that are not square roots
_INTERMEDIATE_ENTRY_FACTOR = 4  # before equal elements are added up, the entry limit is this much higher

Word = tuple[int, ...]  # the levels of several sites
type Entries = dict[tuple[Word, Word], sp.Expr]  # nonzero matrix elements, by (bra, ket)


@dataclass(frozen=True)
class Block:
    """An operator on a few sites, which is the identity on all others. With no sites it is a constant.

    Checkpoint keys hash its repr, so the names of the class and its fields must not change.

    Attributes:
        sites: The offsets from j of the sites that it acts on, in ascending order.
        entries: The matrix elements by (bra, ket), each a word with one level for each of `sites`.
    """

    sites: Word
    entries: Entries


type Operator = tuple[Block, ...]  # a sum of blocks, each on a different set of sites


def check_entry_count(count: int, limit_factor: int = 1) -> None:
    """Raise InputError if `count` matrix elements exceed `limit_factor` times MAX_OPERATOR_ENTRIES."""
    if count > limit_factor * limits.MAX_OPERATOR_ENTRIES:
        raise InputError(
            f"the term has more than the limit of {limits.MAX_OPERATOR_ENTRIES:,} matrix elements"
        )


def build_constant_operator(value: sp.Expr) -> Operator:
    """Return `value` times the identity."""
    return add_blocks([Block((), {((), ()): value})])


def build_one_site_operator(entries: dict[tuple[int, int], sp.Expr]) -> Operator:
    """Return the operator on site j whose matrix elements are `entries[bra level, ket level]`."""
    return add_blocks([Block((0,), {((bra,), (ket,)): value for (bra, ket), value in entries.items()})])


def shift_operator(operator: Operator, offset: int) -> Operator:
    """Return `operator` translated by `offset` sites to the right."""
    return tuple(Block(tuple(site + offset for site in block.sites), block.entries) for block in operator)


def add_blocks(blocks: Iterable[Block]) -> Operator:
    """Return the sum of `blocks`: sorted, with one block for each set of sites and no element equal to 0."""
    summands: dict[Word, dict[tuple[Word, Word], list[sp.Expr]]] = defaultdict(lambda: defaultdict(list))
    entry_count = 0
    for block in blocks:
        entry_count += len(block.entries)
        limits.add_steps(2 * len(block.entries))
        check_entry_count(entry_count, _INTERMEDIATE_ENTRY_FACTOR)
        for words, value in block.entries.items():
            summands[block.sites][words].append(value)
    total = []
    for sites, values_by_words in sorted(summands.items()):
        sums = ((words, check_size(sp.Add(*values))) for words, values in sorted(values_by_words.items()))
        if entries := {words: value for words, value in sums if value != 0}:
            total.append(Block(sites, entries))
    check_entry_count(sum(len(block.entries) for block in total))
    return tuple(total)


@lru_cache(maxsize=65536)
def _split_summands(value: sp.Expr) -> tuple[tuple[Fraction, sp.Expr], ...]:
    """Return each summand of `value` as its rational coefficient and its remaining factor."""
    pairs = (summand.as_coeff_Mul(rational=True) for summand in sp.Add.make_args(value))
    return tuple((Fraction(coefficient.p, coefficient.q), factor) for coefficient, factor in pairs)


@lru_cache(maxsize=65536)
def _split_product(left: sp.Expr, right: sp.Expr) -> tuple[tuple[Fraction, sp.Expr], ...]:
    """Return `_split_summands(left * right)`, cached."""
    return _split_summands(left * right)


@lru_cache(maxsize=65536)
def _expand_products(pairs: tuple[tuple[sp.Expr, sp.Expr], ...]) -> sp.Expr:
    """Return the sum of left * right over `pairs`, expanded so that equal terms cancel."""
    totals: dict[sp.Expr, Fraction] = defaultdict(Fraction)
    for left, right in pairs:
        for left_summand, right_summand in product(_split_summands(left), _split_summands(right)):
            left_coefficient, left_factor = left_summand
            right_coefficient, right_factor = right_summand
            for coefficient, factor in _split_product(left_factor, right_factor):
                totals[factor] += left_coefficient * right_coefficient * coefficient
    summands = (
        sp.Rational(total.numerator, total.denominator) * factor for factor, total in totals.items() if total
    )
    return check_size(sp.Add(*summands))


def _sum_products(pairs: tuple[tuple[sp.Expr, sp.Expr], ...]) -> sp.Expr:
    """Return `_expand_products(pairs)`, and count its steps whether or not the result is cached."""
    for left, right in pairs:
        steps = 10 + 4 * len(_split_summands(left)) * len(_split_summands(right))
        limits.add_steps_once((left, right), steps)
    return _expand_products(pairs)


def _compute_string_parity(
    bra: dict[int, int], ket: dict[int, int], others: dict[int, int], parities: Sequence[int]
) -> int:
    """Return 1 if the Jordan-Wigner strings of |bra><ket| cross an odd number of the fermions in `others`.

    All three map sites to levels. Sites of `others` that the element acts on are ignored.
    """
    odd_sites = [site for site in ket if parities[bra[site]] != parities[ket[site]]]
    occupied_sites = [site for site, level in others.items() if parities[level] and site not in ket]
    return sum(occupied < site for occupied in occupied_sites for site in odd_sites) % 2


def _multiply_blocks(left: Block, right: Block, parities: Sequence[int]) -> Block:
    """Return `left` * `right` on the union of their sites, with the fermion signs that `parities` imply."""
    sites = tuple(sorted({*left.sites, *right.sites}))
    shared_sites = [site for site in left.sites if site in right.sites]

    # Bras and kets are dictionaries from site to level here.
    right_elements_by_bra = defaultdict(list)
    for (bra, ket), right_value in right.entries.items():
        right_bra = dict(zip(right.sites, bra, strict=True))
        right_ket = dict(zip(right.sites, ket, strict=True))
        shared_levels = tuple(right_bra[site] for site in shared_sites)
        right_elements_by_bra[shared_levels].append((right_bra, right_ket, right_value))

    matches = []
    product_count = 0
    for (bra, ket), left_value in left.entries.items():
        left_bra = dict(zip(left.sites, bra, strict=True))
        left_ket = dict(zip(left.sites, ket, strict=True))
        right_elements = right_elements_by_bra[tuple(left_ket[site] for site in shared_sites)]
        matches.append((left_bra, left_ket, left_value, right_elements))
        product_count += len(right_elements)
    check_entry_count(product_count, _INTERMEDIATE_ENTRY_FACTOR)
    limits.add_steps(len(left.entries) + len(right.entries) + (2 + len(sites) // 2) * product_count)

    factor_pairs = defaultdict(list)
    has_fermions = any(parities)
    for left_bra, left_ket, left_value, right_elements in matches:
        for right_bra, right_ket, right_value in right_elements:
            if has_fermions:
                left_parity = _compute_string_parity(left_bra, left_ket, right_bra, parities)
                right_parity = _compute_string_parity(right_bra, right_ket, left_ket, parities)
                if left_parity != right_parity:
                    right_value = -right_value
            final_levels, initial_levels = right_bra | left_bra, left_ket | right_ket
            bra = tuple(final_levels[site] for site in sites)
            ket = tuple(initial_levels[site] for site in sites)
            factor_pairs[bra, ket].append((left_value, right_value))
    return Block(sites, {words: _sum_products(tuple(pairs)) for words, pairs in factor_pairs.items()})


def multiply_operators(left: Operator, right: Operator, parities: Sequence[int] = ()) -> Operator:
    """Return the product, in which `right` acts first, with the fermion signs that `parities` imply."""
    return add_blocks(
        _multiply_blocks(left_block, right_block, parities) for left_block in left for right_block in right
    )


def compute_exponential(operator: Operator, parities: Sequence[int]) -> Operator:
    """Return exp(operator) for an `operator` of even fermion parity.

    Blocks that share no site commute, so each cluster of overlapping blocks is exponentiated separately.
    """
    clusters: list[Operator] = []
    for block in operator:
        overlapping = [
            cluster for cluster in clusters if any(set(block.sites) & set(other.sites) for other in cluster)
        ]
        clusters = [cluster for cluster in clusters if cluster not in overlapping]
        clusters.append(sum(overlapping, (block,)))
    with limits.bound_sympy_calls("exp(...)"):
        factors = [_compute_cluster_exponential(cluster, parities) for cluster in clusters]
    result = build_constant_operator(sp.S.One)
    for factor in factors:
        result = multiply_operators(result, factor, parities)
    return result


def _compute_cluster_exponential(operator: Operator, parities: Sequence[int]) -> Operator:
    """Return exp(operator) as one block, computed on each connected component of its configurations."""
    sites = tuple(sorted({site for block in operator for site in block.sites}))
    check_entry_count(len(parities) ** len(sites))
    words = list(product(range(len(parities)), repeat=len(sites)))
    identity = Block(sites, {(word, word): sp.S.One for word in words})
    single_block = multiply_operators(operator, (identity,), parities)
    entries = single_block[0].entries if single_block else {}

    components = {word: [word] for word in words}
    for bra, ket in entries:
        if components[bra] is not components[ket]:
            merged = components[bra] + components[ket]
            if len(merged) > limits.MAX_EXP_BLOCK:
                raise InputError(f"exp(...) mixes more than the limit of {limits.MAX_EXP_BLOCK} states")
            components.update(dict.fromkeys(merged, merged))

    result: Entries = {}
    for word, component in components.items():
        if word == component[0]:
            matrix = sp.Matrix([[entries.get((bra, ket), 0) for ket in component] for bra in component])
            result.update(
                zip(product(component, component), _compute_matrix_exponential(matrix), strict=True)
            )
    return add_blocks([Block(sites, result)])


def _compute_eigenvalues(matrix: sp.Matrix) -> list[sp.Expr]:
    """Return the exact eigenvalues of a nonzero `matrix`, with multiplicity and with equal ones adjacent.

    A common factor such as I*pi is divided out first, to leave a rational characteristic polynomial.

    Raises:
        InputError: If they are neither square roots nor real roots of a small rational polynomial.
    """
    first_entry = next(entry for entry in matrix if entry != 0)
    transcendental = sp.Mul(*(factor for factor in sp.Mul.make_args(first_entry) if not factor.is_algebraic))
    variable = sp.Dummy("x")
    for scale in dict.fromkeys([transcendental, sp.I * transcendental, sp.S.One]):
        characteristic = sp.Poly((matrix / scale).expand().charpoly().all_coeffs(), variable)
        roots = sp.roots(characteristic, cubics=False, quartics=False, quintics=False)
        if sum(roots.values()) == matrix.rows:
            return [sp.expand(scale * root) for root, count in roots.items() for _ in range(count)]
        is_rational = characteristic.domain.is_ZZ or characteristic.domain.is_QQ
        if is_rational and matrix.rows <= _MAX_CHARACTERISTIC_DEGREE:
            real_roots = characteristic.replace(variable, sp.Symbol("x")).real_roots()
            if len(real_roots) == matrix.rows:
                return [
                    scale * root.replace(lambda node: isinstance(node, sp.CRootOf), to_root)
                    for root in real_roots
                ]
    raise InputError("the eigenvalues inside exp(...) have no simple closed form; write its matrix instead")


def _compute_matrix_exponential(matrix: sp.Matrix) -> sp.Matrix:
    """Return exp(matrix) by Newton interpolation at the eigenvalues, which also covers defective matrices."""
    dimension = matrix.rows
    if dimension == 1:
        limits.add_steps_once(matrix[0], 100)
        return sp.Matrix([apply_function("exp", matrix[0])])
    factors = {factor for entry in matrix for _, factor in _split_summands(entry)}
    variable_count = sum(count_expanded_terms(factor) for factor in factors if not factor.is_algebraic)
    limits.add_steps(20 * dimension**3 * math.comb(dimension + variable_count, variable_count))
    eigenvalues = _compute_eigenvalues(matrix)
    exponentials = [_compute_scalar_exponential(eigenvalue) for eigenvalue in eigenvalues]

    def compute_divided_difference(index: int, order: int, lower_order: list[sp.Expr]) -> sp.Expr:
        if eigenvalues[index] == eigenvalues[index + order]:
            return exponentials[index] / sp.factorial(order)
        inverse_gap = compute_power(eigenvalues[index + order] - eigenvalues[index], sp.S.NegativeOne)
        return _expand_within_limits((lower_order[index + 1] - lower_order[index]) * inverse_gap)

    differences = exponentials
    newton_basis = sp.eye(dimension)
    total = sp.zeros(dimension)
    for order, eigenvalue in enumerate(eigenvalues, start=1):
        total += differences[0] * newton_basis
        newton_basis = _expand_within_limits(newton_basis * (matrix - eigenvalue * sp.eye(dimension)))
        if all(entry == 0 for entry in newton_basis):
            break
        differences = [
            compute_divided_difference(index, order, differences) for index in range(dimension - order)
        ]
    return _expand_within_limits(total)


def _expand_within_limits(value: Any) -> Any:
    """Expand a SymPy scalar or matrix, after adding the estimated cost to the work counter."""
    entries = value if value.is_Matrix else [value]
    limits.add_steps(30 * sum(map(count_expanded_terms, entries)))
    return value.expand()


def _compute_scalar_exponential(exponent: sp.Expr) -> sp.Expr:
    """Return exp(exponent), as cos + I*sin for a multiple of I, so that a real rotation has real entries."""
    angle = exponent.as_coefficient(sp.I)
    if angle is None:
        return apply_function("exp", exponent)
    return apply_function("cos", angle) + sp.I * apply_function("sin", angle)


def compute_parity(word: Sequence[int], parities: Sequence[int]) -> int:
    """Return the number of fermions in the levels of `word`, modulo 2."""
    return sum(parities[level] for level in word) % 2


def compute_parity_change(bra: Word, ket: Word, site_count: int, parities: Sequence[int]) -> int:
    """Return 1 if |bra><ket| changes the fermion parity of its first `site_count` sites, else 0."""
    return compute_parity(bra[:site_count] + ket[:site_count], parities)


def apply_seam_sign(operator: Operator, seam: int, parities: Sequence[int]) -> Operator:
    """Return `operator` as it acts on a ring's states of even fermion parity.

    An element that moves a fermion across the seam takes a factor -1 for each other fermion on the ring, so
    it is negated. On states of odd parity `operator` needs no change.

    Args:
        operator: The operator on an open chain.
        seam: The offset from j of the first site after the seam.
        parities: The fermion parity of each level.
    """
    blocks = []
    for block in operator:
        site_count = sum(site < seam for site in block.sites)
        entries = {
            (bra, ket): -value if compute_parity_change(bra, ket, site_count, parities) else value
            for (bra, ket), value in block.entries.items()
        }
        blocks.append(Block(block.sites, entries))
    return tuple(blocks)


def conserves_parity(operator: Operator, parities: Sequence[int]) -> bool:
    """Return whether every matrix element of `operator` conserves the fermion parity."""
    return not any(compute_parity(bra + ket, parities) for block in operator for bra, ket in block.entries)


def _expand_element_string(block: Block, bra: Word, ket: Word, parities: Sequence[int]) -> Block:
    """Return the element |bra><ket| of `block` times its Jordan-Wigner string on the sites in its gaps."""
    string_sites = [
        site
        for site_count, (before, after) in enumerate(pairwise(block.sites), start=1)
        if compute_parity_change(bra, ket, site_count, parities)
        for site in range(before + 1, after)
    ]
    check_entry_count(len(parities) ** len(string_sites))
    unsorted_sites = (*block.sites, *string_sites)
    order = sorted(range(len(unsorted_sites)), key=unsorted_sites.__getitem__)

    def sort_by_site(values: Word) -> Word:
        return tuple(values[index] for index in order)

    value_by_parity = (block.entries[bra, ket], -block.entries[bra, ket])
    entries = {}
    for levels in product(range(len(parities)), repeat=len(string_sites)):
        words = sort_by_site(bra + levels), sort_by_site(ket + levels)
        entries[words] = value_by_parity[compute_parity(levels, parities)]
    return Block(sort_by_site(unsorted_sites), entries)


def expand_strings(operator: Operator, parities: Sequence[int]) -> Operator:
    """Return an even `operator` as ordinary matrices, with its Jordan-Wigner strings written out."""
    if not any(parities):
        return operator
    return add_blocks(
        _expand_element_string(block, bra, ket, parities) for block in operator for bra, ket in block.entries
    )
