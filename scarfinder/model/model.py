"""Model: an exact Hamiltonian with its constraint, and the parser of the content of a model file.

A legacy form is an ambiguous notation that only a model stored in a certificate or a catalogue may use.
"""

import json
import math
import os
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import mpmath
import sympy as sp

from scarfinder.errors import InputError, check_version, locate_errors, quote_value, reject_unknown_keys
from scarfinder.exact.balls import estimate
from scarfinder.exact.predicates import is_real
from scarfinder.model import limits
from scarfinder.model.constraints import parse_constraint
from scarfinder.model.definitions import (
    LABEL_KEYS,
    MODEL_KEYS,
    TERM_KEYS,
    apply_overrides,
    check_file_data,
    read_list,
    read_parameters,
    read_scope,
    read_table,
    read_text_key,
    reject_misplaced_model_keys,
)
from scarfinder.model.expressions import Scope
from scarfinder.model.operators import Block, apply_seam_sign
from scarfinder.model.scalars import parse_scalar
from scarfinder.model.site import Site, create_numbered_site, parse_site
from scarfinder.model.syntax import Pattern
from scarfinder.model.terms import Term, list_distinct_elements, parse_terms

BOUNDARIES = ("open", "ring")
_MODEL_CACHE_SIZE = 16


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The Hamiltonian Π (sum of terms) Π, where Π projects out the forbidden patterns.

    Attributes:
        name: The model's name, by default that of its file.
        description: Free text.
        levels: The dimension of one site.
        spin: The spin, if the site is one spin; else None.
        forbid: The forbidden patterns.
        bulk: The terms that are summed over j.
        left: The terms of an open chain at j = 0.
        right: The terms of an open chain at j = L - 1.
        parameters: The exact value of each parameter.
        symbols: The parameters that are left symbolic.
        data: The content of the model file.
        source: The path of the file or the name of the built-in model, for error messages.
        site: The parts of a site.
        disorder: The terms that have an independent real coefficient at each j.
        disorder_seed: The seed from which numerics draw those coefficients.
        real_symbols: The symbols that occur under an adjoint, which takes them to be real.
        warnings: Likely mistakes found in the terms; `list_model_warnings` returns these and others.
        legacy_form_notes: The meaning of each legacy form, such as n on a boson, that a stored model uses.
        changed_interpretations: The notations used that certificates of version 0.1 interpret differently.
    """

    name: str
    description: str
    levels: int
    spin: sp.Rational | None
    forbid: tuple[Pattern, ...]
    bulk: tuple[Term, ...]
    left: tuple[Term, ...]
    right: tuple[Term, ...]
    parameters: dict[str, sp.Expr]
    symbols: tuple[str, ...]
    data: dict[str, Any]
    source: str | None = None
    site: Site = Site(())
    disorder: tuple[Term, ...] = ()
    disorder_seed: int = 0
    real_symbols: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    legacy_form_notes: tuple[str, ...] = ()
    changed_interpretations: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.site.parts:
            object.__setattr__(self, "site", create_numbered_site(self.levels))

    @cached_property
    def key(self) -> str:
        """A string that is equal for models read from equal data. It names caches and checkpoints."""
        # sort_keys loses the order of the parts, and a model derived for numerics has only a digest as data.
        extras = [] if self.site.numbered and not self.disorder else [repr(self.site), self.disorder_seed]
        return json.dumps([self.data, self.symbols, *extras], sort_keys=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, levels={self.levels})"

    @property
    def input_files(self) -> tuple[str, ...]:
        """A tuple of the path of the model's file, or () if it was not read from an existing file."""
        return (self.source,) if self.source and os.path.isfile(self.source) else ()

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of `bulk`, `left`, `right` and `disorder`, in that order."""
        return self.bulk + self.left + self.right + self.disorder

    @property
    def level_names(self) -> tuple[str, ...]:
        """The label of each level, such as "↑↓"."""
        return self.site.level_names

    @property
    def parities(self) -> tuple[int, ...]:
        """The number of fermions in each level, modulo 2."""
        return self.site.parities

    @property
    def has_fermions(self) -> bool:
        """Whether some part of the site is a fermion."""
        return any(self.parities)

    @property
    def ring_period(self) -> int:
        """The period in j of the coefficients on a ring, whose length must be a multiple of it."""
        return math.lcm(*(len(term.phases) for term in self.bulk + self.disorder))

    @property
    def period(self) -> int:
        """The period in j of the coefficients of all terms, including those at the edges."""
        return math.lcm(*(len(term.phases) for term in self.terms))

    @property
    def width(self) -> int:
        """The largest number of sites that a term or a forbidden pattern spans."""
        return max([term.width for term in self.terms] + [len(pattern) for pattern in self.forbid])

    def with_parameters(self, overrides: Mapping[str, object]) -> Model:
        """Return the model with the parameters in `overrides` set, without checking Hermiticity."""
        return parse_model(apply_overrides(self.data, overrides), source=self.source, symbols=self.symbols)

    def with_symbols(self, names: Iterable[str]) -> Model:
        """Return the model reparsed with the parameters in `names` as symbols, and all others numeric."""
        return parse_model(self.data, source=self.source, symbols=names)

    def drop_disorder(self) -> Model:
        """Return the model without its disorder terms, or the model itself if it has none."""
        if not self.disorder:
            return self
        data = {key: value for key, value in self.data.items() if key not in ("disorder", "disorder_seed")}
        return replace(self, disorder=(), data={**data, "bulk": data.get("bulk") or ["0"]})

    def drop_seam_sign(self) -> Model:
        """Return a model for numerics with the same matrix elements, whose levels have no fermion parity.

        Only the Hamiltonian of a ring of fermions changes: a hop across the seam takes no sign. A model
        without fermions is returned unchanged.
        """
        if not self.has_fermions:
            return self
        return replace(
            self, site=create_numbered_site(self.levels), data={**self.data, "without_seam_sign": True}
        )

    def draw_disorder_coefficient(self, term_index: int, j: int) -> sp.Rational:
        """Return the coefficient of disorder[term_index] at `j`, a rational drawn uniformly from (-1, 1).

        It depends only on `disorder_seed`, `term_index` and `j`, and not on the chain's length.
        """
        draw = random.Random(f"{self.disorder_seed} {term_index} {j}").random()
        return sp.Rational(2 * math.floor(draw * 10**6) + 1 - 10**6, 10**6)

    def check_floating_point(self) -> None:
        """Raise InputError if the square of a matrix element could overflow or underflow a float.

        The magnitude of every nonzero matrix element must be in [1 / MAX_COUPLING, MAX_COUPLING].
        """
        for term in self.terms:
            for value in list_distinct_elements([term]):
                magnitude = abs(estimate(value)) if getattr(value, "is_number", False) else 0
                if magnitude and not 1 / limits.MAX_COUPLING <= magnitude <= limits.MAX_COUPLING:
                    raise InputError(
                        f"a matrix element of size {mpmath.nstr(magnitude, 3)} exceeds the limits of "
                        f"floating point, {1 / limits.MAX_COUPLING:.0e} to {limits.MAX_COUPLING:.0e}; choose "
                        "another unit of energy. Only prove and verify take such a model",
                        self.source,
                        f"{term.location} = {quote_value(term.text)}",
                    )

    def check_chain(self, length: int, boundary: str) -> None:
        """Raise InputError unless the model is defined on `length` sites with this `boundary`."""
        if boundary not in BOUNDARIES:
            raise InputError(f'the boundary is "open" or "ring", not {quote_value(boundary)}')
        if not 1 <= length <= limits.MAX_LENGTH:
            raise InputError(f"the length must be from 1 to the limit of {limits.MAX_LENGTH}, not {length}")
        if boundary == "ring":
            widths = [term.width for term in self.bulk + self.disorder] + list(map(len, self.forbid))
            if length < max(widths):
                raise InputError(f"a ring needs at least {max(widths)} sites, the widest term or pattern")
            if length % self.ring_period:
                raise InputError(
                    f"a ring's length must be a multiple of the coefficients' period, {self.ring_period}"
                )

    def iter_placements(
        self, length: int, boundary: str, parity: int | None = None
    ) -> Iterator[tuple[Term, int]]:
        """Yield each (term, j) of the Hamiltonian on a chain.

        A disorder term is multiplied by its seeded coefficient, and a term across the seam of a ring of
        fermions by its sign. Such a term is a copy with a `location` of its own.

        Args:
            length: The number of sites. On a ring, the caller takes each site j + offset modulo this.
            boundary: "open" or "ring".
            parity: The total number of fermions modulo 2, which a ring of fermions requires.
        """
        self.check_chain(length, boundary)
        has_seam_sign = boundary == "ring" and self.has_fermions
        if has_seam_sign and parity is None:
            raise ValueError("the terms of a ring of fermions depend on the total parity")
        bulk_terms = [(None, term) for term in self.bulk]
        for disorder_index, term in [*bulk_terms, *enumerate(self.disorder)]:
            positions = range(length) if boundary == "ring" else range(-term.first, length - term.last)
            for j in positions:
                instance = term
                if disorder_index is not None:
                    instance = _scale_term(term, j, self.draw_disorder_coefficient(disorder_index, j))
                seam_offset = term.last - (j + term.last) % length
                if has_seam_sign and parity == 0 and seam_offset > term.first:
                    phases = (apply_seam_sign(phase, seam_offset, self.parities) for phase in instance.phases)
                    location = f"{term.location} across the seam at {j}"
                    instance = replace(
                        term, location=location, original_location=term.location, phases=tuple(phases)
                    )
                yield instance, j
        if boundary == "open":
            yield from ((term, 0) for term in self.left if term.last < length)
            yield from ((term, length - 1) for term in self.right if -term.first < length)


# Each claim includes its model, and a campaign reads hundreds of claims of one model. functools.lru_cache
# cannot be used, since the data is not hashable.
_model_cache: dict[tuple[tuple[str, ...], tuple[str, ...]], Model] = {}


def _scale_term(term: Term, j: int, coefficient: sp.Rational) -> Term:
    """Return a copy of `term` whose only operator is its operator at `j` times `coefficient`."""
    operator = tuple(
        Block(block.sites, {words: coefficient * value for words, value in block.entries.items()})
        for block in term.phases[j % len(term.phases)]
    )
    location = f"{term.location} at {j}"
    return replace(term, location=location, original_location=term.location, phases=(operator,))


def _parse_entry(text: object, location: str, key: str, scope: Scope) -> list[Term]:
    """Return the terms of the entry `text`, evaluated in `scope`.

    `key` is the entry's list, such as "left", and `location` its position, such as "left[0]". An edge term
    that extends beyond its end of the chain raises InputError.
    """
    terms = parse_terms(text, location, scope)
    if key == "disorder" and len(terms) > 1:
        scope.record_legacy_form(
            f"Each summand of {location} has a coefficient of its own.",
            "a sum(...) as a whole entry of disorder is ambiguous; give each summand an entry for "
            "independent coefficients, or write the sum out with + for one coefficient",
        )
    if key == "left" and any(term.first < 0 for term in terms):
        raise InputError("j is the first site here, so there is no site to its left")
    if key == "right" and any(term.last > 0 for term in terms):
        raise InputError("j is the last site here, so there is no site to its right")
    return terms


def _parse_disorder_seed(data: Mapping[str, Any]) -> int:
    """Return the integer under the key `disorder_seed` of a model's `data`, by default 0."""
    with locate_errors(place="disorder_seed"):
        seed = parse_scalar(data.get("disorder_seed", 0))
        if not seed.is_Integer:
            raise InputError("expected an integer")
    return int(seed)


def _check_real_symbols(data: Mapping[str, Any], names: tuple[str, ...]) -> None:
    """Raise InputError if one of the parameters `names` has a complex value in the model's `data`."""
    values = read_parameters(data, ()) if names else {}
    for name in names:
        if not is_real(values[name]):
            raise InputError(
                "a symbol under hc or dag is taken as real, and this parameter is complex; "
                "write it in two real ones, as a + I*b",
                place=f"parameters.{name}",
            )


def _read_hamiltonian(data: Mapping[str, Any], symbols: tuple[str, ...], strict: bool = False) -> Model:
    """Return the Model of the file content `data`, with an empty `name`, `description` and `data`.

    The parameters in `symbols` stay symbolic. With `strict`, a legacy form raises InputError.
    """
    reject_unknown_keys(data, MODEL_KEYS)
    parameters = read_parameters(data, symbols)
    # These come first, since a key misplaced under a heading explains why the top level lacks it.
    read_table(data, "operators")
    if isinstance(data.get("site"), dict):
        read_table(data, "site")
    site = parse_site(data)
    scope = read_scope(data, site, parameters, strict)
    if data.get("disorder") and "disorder_seed" in parameters:
        scope.legacy_form_notes.add("The parameter disorder_seed does not seed the disorder.")

    bulk, left, right, disorder = (
        read_list(data, key, partial(_parse_entry, key=key, scope=scope)) for key in TERM_KEYS
    )
    if not bulk and not disorder:
        raise InputError('the model needs at least one term, as in bulk = ["Sx[j]"]', place="bulk")
    forbid = read_list(data, "forbid", partial(parse_constraint, scope=scope))
    is_one_spin = [part.kind for part in site.parts] == ["spin"]
    model = Model(
        name="",
        description="",
        levels=site.levels,
        spin=site.parts[0].spin if is_one_spin else None,
        forbid=forbid,
        bulk=bulk or tuple(parse_terms("0", "bulk[0]", scope)),
        left=left,
        right=right,
        parameters=parameters,
        symbols=symbols,
        data={},
        site=site,
        disorder=disorder,
        disorder_seed=_parse_disorder_seed(data),
        real_symbols=tuple(sorted(scope.real_symbols)),
        warnings=tuple(sorted(scope.warnings)),
        legacy_form_notes=tuple(sorted(scope.legacy_form_notes)),
        changed_interpretations=tuple(sorted(scope.changed_interpretations)),
    )
    _check_real_symbols(data, model.real_symbols)
    if model.period > limits.MAX_PERIOD:
        raise InputError(f"the coefficients' period exceeds the limit of {limits.MAX_PERIOD}")
    return model


def _read_cached_hamiltonian(data: Mapping[str, Any], symbols: tuple[str, ...]) -> Model:
    """Return `_read_hamiltonian(data, symbols)` through an LRU cache whose key omits `LABEL_KEYS`."""
    key = (tuple(sorted(repr(item) for item in data.items() if item[0] not in LABEL_KEYS)), symbols)
    model = _model_cache.pop(key, None) or _read_hamiltonian(data, symbols)
    _model_cache[key] = model
    if len(_model_cache) > _MODEL_CACHE_SIZE:
        _model_cache.pop(next(iter(_model_cache)), None)
    return model


def parse_model(data: Mapping[str, Any], *, source: object = None, symbols: Iterable[str] = ()) -> Model:
    """Read the content of a model file exactly, accepting the legacy forms of stored models.

    `load_model` also checks that the Hamiltonian is Hermitian and that the constraint allows some state.

    Args:
        data: The keys and values of the file.
        source: Its path or name, for error messages.
        symbols: The parameters to leave symbolic.
    """
    with locate_errors(source), limits.count_steps():
        if not isinstance(data, Mapping):
            raise InputError("a model must be a table of keys and values")
        check_file_data(data)
        if not data.keys() - {"name"}:
            raise InputError("the model is empty; scarfinder model new writes one to start from")
        if "cell" in data:
            raise InputError("this is a claim, and a model is expected here")
        check_version(data)
        model = _read_cached_hamiltonian(data, tuple(sorted(set(symbols))))
        # The dictionaries are copied, so that a caller who edits one cannot change the cached model.
        return replace(
            model,
            name=read_text_key(data, "name", "model"),
            description=read_text_key(data, "description", ""),
            data=json.loads(json.dumps({"version": 1, **data})),
            parameters=dict(model.parameters),
            source=None if source is None else str(source),
        )


def parse_user_model(data: Mapping[str, Any], source: str | None) -> Model:
    """Return `parse_model(data, source=source)`, but raise InputError for a legacy form or misplaced key."""
    with locate_errors(source), limits.count_steps():
        check_file_data(data)
        reject_misplaced_model_keys(data)
        model = parse_model(data, source=source)
        if model.legacy_form_notes:
            _read_hamiltonian(data, (), strict=True)  # raises with the position of the first legacy form
        return model
