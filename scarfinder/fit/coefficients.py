"""The coefficients of a model: the numbers that they are written in, and models with other coefficients.

A derived model exists only during a fit. It has no file, so no claim that a fit returns refers to one.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, lru_cache

import sympy as sp

from scarfinder.exact.recognition import is_algebraic, iter_algebraic_generators
from scarfinder.model.model import Model
from scarfinder.model.operators import Block
from scarfinder.model.terms import Term, list_distinct_elements


def collect_coefficients(model: Model) -> set[sp.Expr]:
    """Return the distinct matrix elements of all terms of `model`."""
    return set(list_distinct_elements(model.terms))


def has_transcendentals(model: Model) -> bool:
    """Return whether any matrix element of `model` is not written as an algebraic number."""
    return not all(map(is_algebraic, list_distinct_elements(model.terms)))


@lru_cache(maxsize=16)
def find_model_generators(model: Model) -> tuple[sp.Expr, ...]:
    """Return the algebraic irrationals that occur in the matrix elements of `model`, simplest first."""
    generators = {
        generator
        for element in list_distinct_elements(model.terms)
        for generator in iter_algebraic_generators(element)
    }
    return tuple(sorted(generators, key=lambda value: (sp.count_ops(value), len(str(value)), str(value))))


@lru_cache(maxsize=16)
def find_energy_factors(model: Model) -> tuple[sp.Expr, ...]:
    """Return numbers t, such as π or a scale, with H = Σ t·H_t and each H_t algebraic and of order one."""
    factors: dict[sp.Expr, sp.Expr] = {}
    for element in list_distinct_elements(model.terms):
        for summand in sp.Add.make_args(element if is_algebraic(element) else sp.expand(element)):
            content, primitive = summand.as_content_primitive()
            transcendental = sp.Mul(
                *(factor for factor in sp.Mul.make_args(primitive) if not is_algebraic(factor))
            )
            factors.setdefault(transcendental, abs(content) * transcendental)
    return tuple(factors.values()) or (sp.S.One,)


def _mark_as_derived(model: Model, label: str) -> Model:
    """Return a copy of `model` with `label` appended to `data["derived"]`.

    Caches are keyed by `data`, so they distinguish the copy. The parser rejects that key, so the copy cannot
    be loaded as a model file.
    """
    return replace(model, data={**model.data, "derived": [*model.data.get("derived", []), label]})


def with_coefficients(model: Model, transform: Callable[[sp.Expr], sp.Expr], label: str) -> Model:
    """Return a copy of `model` with `transform` applied to each matrix element. Zero elements are dropped.

    `label` becomes part of the copy's cache key, so different transformations need different labels.
    """
    cached_transform = cache(transform)

    def transform_blocks(blocks: Iterable[Block]) -> tuple[Block, ...]:
        transformed = []
        for block in blocks:
            entries = {index: cached_transform(value) for index, value in block.entries.items()}
            if nonzero := {index: value for index, value in entries.items() if value != 0}:
                transformed.append(Block(block.sites, nonzero))
        return tuple(transformed)

    def transform_terms(terms: Iterable[Term]) -> tuple[Term, ...]:
        return tuple(replace(term, phases=tuple(map(transform_blocks, term.phases))) for term in terms)

    derived = replace(
        model,
        bulk=transform_terms(model.bulk),
        left=transform_terms(model.left),
        right=transform_terms(model.right),
        disorder=transform_terms(model.disorder),
    )
    return _mark_as_derived(derived, label)


def with_term(model: Model, term: Term) -> Model:
    """Return `model` with `term` added to its bulk terms."""
    return _mark_as_derived(replace(model, bulk=(*model.bulk, term)), repr(term))
