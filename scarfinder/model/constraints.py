"""The entries of `forbid`: patterns, and diagonal expressions converted to the patterns that they forbid."""

import math
from itertools import product

import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.predicates import is_zero
from scarfinder.model import limits
from scarfinder.model.expressions import Scope
from scarfinder.model.operators import Word
from scarfinder.model.syntax import Pattern, format_word, parse_pattern, parse_value
from scarfinder.model.terms import Term, format_site, list_distinct_elements, parse_single_term, split_entry


def is_constraint_expression(text: object) -> bool:
    """Return whether `text`, an entry of `forbid`, is an expression (it has a "["), not a pattern."""
    return isinstance(text, str) and "[" in text


def parse_constraint(text: object, location: str, scope: Scope) -> list[Pattern]:
    """Return the patterns that `text`, the entry of `forbid` at `location`, forbids.

    An expression, evaluated in `scope`, forbids the configurations on which it is nonzero. A sum(...) is one
    expression, and is recorded in `scope.changed_interpretations`.
    """
    if not is_constraint_expression(text):
        return [parse_pattern(text, scope.site.levels)]
    term = parse_single_term(text, location, scope, require_even=False)
    if len(split_entry(parse_value(text), scope)) > 1:
        scope.changed_interpretations.add(
            f"{location} is one constraint on its whole sum(...), not one constraint for each summand."
        )
    _check_diagonal(term, scope.site.levels)
    return _find_nonzero_patterns(term, scope.site.levels)


def _check_diagonal(term: Term, level_count: int) -> None:
    """Raise InputError unless `term` is diagonal and depends neither on j nor on a symbol."""
    if len(term.phases) > 1:
        raise InputError("a constraint cannot depend on j; make the repeating cell one site, with parts")
    symbols = {str(symbol) for value in list_distinct_elements([term]) for symbol in value.free_symbols}
    if symbols:
        raise InputError(f"a constraint cannot depend on the symbol {min(symbols)}")
    for block in term.phases[0]:
        for (bra, ket), value in block.entries.items():
            if bra != ket and not is_zero(value):
                raise InputError(
                    f"a constraint must be diagonal, but this takes {format_word(ket, level_count)} to "
                    f"{format_word(bra, level_count)} on {', '.join(map(format_site, block.sites))}"
                )


def _find_nonzero_patterns(term: Term, level_count: int) -> list[Pattern]:
    """Return patterns of the width of the diagonal `term` that match exactly where it is nonzero."""
    (blocks,) = term.phases
    sites = sorted({site for block in blocks for site in block.sites})
    if len(blocks) == 1:  # a long product of projectors has few elements among many configurations
        words = [ket for _, ket in blocks[0].entries]
    elif level_count ** len(sites) <= 2 * limits.MAX_OPERATOR_ENTRIES:
        words = list(product(range(level_count), repeat=len(sites)))
    else:
        raise InputError("the constraint exceeds the limit on configurations; give each summand an entry")
    limits.add_steps(len(words) * len(blocks))

    def evaluate_diagonal(word: Word) -> sp.Expr:
        kets = (tuple(word[sites.index(site)] for site in block.sites) for block in blocks)
        return sp.Add(*(block.entries.get((ket, ket), 0) for block, ket in zip(blocks, kets, strict=True)))

    forbidden_words = {word for word in words if not is_zero(evaluate_diagonal(word))}
    wildcard = frozenset(range(level_count))
    offsets = range(term.first, term.last + 1)
    return [
        tuple(pattern[sites.index(offset)] if offset in sites else wildcard for offset in offsets)
        for pattern in _merge_into_patterns(forbidden_words, level_count)
    ]


def _merge_into_patterns(words: set[Word], level_count: int) -> list[Pattern]:
    """Return a few patterns that together match exactly `words`.

    This is a greedy cover: each pattern starts from the smallest uncovered word, and gains every level
    with which it still matches only members of `words`.
    """
    patterns = []
    uncovered = set(words)
    while uncovered:
        pattern = [{level} for level in min(uncovered)]
        for site, level in product(range(len(pattern)), range(level_count)):
            limits.add_steps(1 + math.prod(map(len, pattern)) // 20)
            if all(word in words for word in product(*pattern[:site], [level], *pattern[site + 1 :])):
                pattern[site].add(level)
        uncovered.difference_update(product(*pattern))
        patterns.append(tuple(map(frozenset, pattern)))
        limits.add_steps(len(uncovered) // 20)
    return patterns
