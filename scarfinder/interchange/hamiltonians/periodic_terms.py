"""The recognition of periodic bulk terms and edge terms among the terms of one finite chain."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import batched, combinations, pairwise, product
from typing import Literal, NamedTuple

import sympy as sp

from scarfinder.errors import InputError
from scarfinder.interchange.hamiltonians.coefficients import CoefficientRecogniser, RationalisationWarning
from scarfinder.interchange.hamiltonians.factors import IDENTITY, SiteFactor
from scarfinder.interchange.validation import check_constraint_keeps_dynamics
from scarfinder.model import limits
from scarfinder.model.io import load_model
from scarfinder.model.model import Model
from scarfinder.model.scalars import format_scalar
from scarfinder.model.site import Part
from scarfinder.model.terms import format_sum
from scarfinder.tensors.mpo import build_hamiltonian_mpo
from scarfinder.tolerances import IMPORTED_ZERO_TOLERANCE

type TermShape = tuple[tuple[int, SiteFactor], ...]  # The factors of a product, with their site offsets.

_MAX_EDGE_WIDTH = 2  # A coupling may differ from the bulk value at this many positions from each end.
_MAX_SEPARATE_ENTRIES = 40  # More entries are summed, to stay within the limits of a model file.


class _ModelEntry(NamedTuple):
    """The `text` of one entry in the list `section` of a model file. `width` is 0 for an edge entry."""

    section: Literal["bulk", "left", "right"]
    width: int
    text: str


class ImportedTerm(NamedTuple):
    """One term of another library's Hamiltonian on a finite chain.

    Attributes:
        coefficient: Its coefficient.
        factors: Its (site, operator) pairs, of which the last acts first.
        label: Its name in that library, for error messages.
    """

    coefficient: complex
    factors: Sequence[tuple[int, SiteFactor]]
    label: str


def is_wrapped_around_ring(sites: Iterable[int], length: int) -> bool:
    """Return whether the shortest arc that covers `sites`, on a ring of `length`, joins the two ends."""
    ordered = sorted(set(sites))
    return any(right - left > length - ordered[-1] + ordered[0] for left, right in pairwise(ordered))


def _normalise_term(term: ImportedTerm, length: int, is_ring: bool) -> tuple[int, TermShape, int]:
    """Return the first site of `term`, its factors sorted by offset, and the fermion sign of the sort.

    Identity factors are dropped. If `is_ring`, the first site starts the shortest arc that covers the term on
    a ring of `length` sites.

    Raises:
        InputError: If that arc is not unique, or the number of fermion operators is odd.
    """
    factors = [(site, factor) for site, factor in term.factors if factor != IDENTITY] or term.factors[:1]
    sites = sorted({site for site, _ in factors})
    gaps = [(site - previous) % length or length for previous, site in pairwise([sites[-1], *sites])]
    if is_ring and gaps.count(max(gaps)) > 1:
        raise InputError(f"the ring is too short to tell which way round {term.label} goes; use a longer one")
    first = sites[gaps.index(max(gaps))] if is_ring else sites[0]
    by_offset = [((site - first) % length, factor) for site, factor in factors]
    odd_offsets = [offset for offset, factor in by_offset if factor.is_odd]
    if len(odd_offsets) % 2:
        raise InputError(f"{term.label} has an odd number of fermion operators")
    swap_count = sum(a > b for a, b in combinations(odd_offsets, 2))
    return first, tuple(sorted(by_offset, key=lambda pair: pair[0])), (-1) ** swap_count


def _format_product(shape: TermShape, start: int) -> str:
    """Return the product of the factors in `shape`, with the first on the site j + `start`."""
    return "*".join(factor.format_at(start + offset) for offset, factor in shape)


def _find_periodic_cell(values: Sequence[sp.Expr], is_ring: bool) -> list[sp.Expr] | None:
    """Return one period of the couplings `values`, starting at j = 0, or None if they are not periodic.

    The period must occur at least twice. Unless `is_ring`, up to `_MAX_EDGE_WIDTH` values at each end may
    deviate. The smallest sum of the period and that margin is preferred.
    """
    margins = range(1 if is_ring else _MAX_EDGE_WIDTH + 1)
    for margin, period in sorted(product(margins, range(1, limits.MAX_PERIOD + 1)), key=sum):
        bulk_sites = range(margin, len(values) - margin)
        repeats_twice = len(bulk_sites) >= 2 * period and not (is_ring and len(values) % period)
        if repeats_twice and all(values[j] == values[j + period] for j in bulk_sites[:-period]):
            return [values[margin + (j - margin) % period] for j in range(period)]
    return None


def _format_periodic_term(cell: Sequence[sp.Expr], factors: str) -> str:
    """Return the product `factors` times a Fourier series in j that takes the values `cell` periodically."""
    period = len(cell)
    if period == 1:
        return format_sum([(cell[0], factors)])
    if period == 2:
        components = [((cell[0] + cell[1]) / 2, "1"), ((cell[0] - cell[1]) / 2, "(-1)**j")]
        coefficient = format_sum((value, text) for value, text in components if value != 0)
        return f"({coefficient.replace('*1 ', ' ')}) * {factors}"
    summands = []
    for residue, value in enumerate(cell):
        if value != 0:  # The sum of these waves is `period` where j % period == residue, and else 0.
            waves = [
                f"cos({format_scalar(2 * k * sp.pi / period)}*(j - {residue}))" for k in range(1, period)
            ]
            summands.append((value / period, f"(1 + {' + '.join(waves)})"))
    return f"({format_sum(summands)}) * {factors}"


def _iter_model_entries(
    shape: TermShape, values: Sequence[sp.Expr], is_ring: bool, label: str
) -> Iterator[_ModelEntry]:
    """Yield the bulk and edge entries that give the product `shape` the coupling `values[j]` at each j.

    There are no edge entries if `is_ring`. If the couplings are not periodic, an InputError names the term by
    `label`.
    """
    width = shape[-1][0] + 1
    if (cell := _find_periodic_cell(values, is_ring)) is None:
        examples = ", ".join(
            f"{float(value) if value.is_real else complex(value):.4g}" for value in values[:12]
        )
        raise InputError(
            f"the term {label}, which is {_format_product(shape, 0)}, does not repeat: its coefficients from "
            f"j = 0 on are {examples}. A cell must occur twice, so a longer chain may show it; for random "
            "couplings, write a model with disorder"
        )
    if any(cell):
        yield _ModelEntry("bulk", width, _format_periodic_term(cell, _format_product(shape, 0)))
    for j, value in enumerate(values):
        edge_coupling = sp.expand(value - cell[j % len(cell)])
        if edge_coupling != 0:
            is_left = 2 * j < len(values)
            start = j if is_left else j - len(values) - width + 2  # On the right, offset 0 is the last site.
            text = format_sum([(edge_coupling, _format_product(shape, start))])
            yield _ModelEntry("left" if is_left else "right", 0, text)


def _merge_entries(entries: Sequence[_ModelEntry]) -> list[str]:
    """Return the texts of `entries`, summed in batches of equal width if there are too many."""
    if len(entries) <= _MAX_SEPARATE_ENTRIES:
        return [entry.text for entry in entries]
    merged = []
    for width in sorted({entry.width for entry in entries}):
        texts = [entry.text for entry in entries if entry.width == width]
        merged += [" + ".join(batch) for batch in batched(texts, _MAX_SEPARATE_ENTRIES, strict=False)]
    return merged


def _sum_couplings(
    terms: Sequence[tuple[int, complex]], position_count: int, recogniser: CoefficientRecogniser
) -> list[sp.Expr]:
    """Return the total coupling at each of `position_count` positions, made exact by `recogniser`.

    `terms` are the (position, coefficient) pairs of one product of operators. A total that cancels becomes 0.
    """
    totals: list[complex] = [0] * position_count
    for position, coefficient in terms:
        totals[position] += coefficient
    zero_threshold = IMPORTED_ZERO_TOLERANCE * max(abs(coefficient) for _, coefficient in terms)
    return [recogniser.recognise(0 if abs(total) <= zero_threshold < math.inf else total) for total in totals]


def build_model_from_terms(
    terms: Iterable[ImportedTerm],
    parts: Sequence[Part],
    length: int,
    boundary: str,
    recogniser: CoefficientRecogniser,
    *,
    name: str,
    forbid: Sequence[str],
) -> Model:
    """Return the model whose Hamiltonian on this chain is the sum of `terms`. Warn of floats made exact.

    Args:
        terms: The terms on the chain.
        parts: The parts of a site.
        length: The number of sites.
        boundary: "open" or "ring".
        recogniser: Makes the coefficients exact.
        name: The model's name.
        forbid: The model's constraint.
    """
    is_ring = boundary == "ring"
    couplings: dict[TermShape, list[tuple[int, complex]]] = {}
    labels: dict[TermShape, str] = {}
    for term in terms:
        first_site, shape, sign = _normalise_term(term, length, is_ring)
        couplings.setdefault(shape, []).append((first_site, sign * term.coefficient))
        labels.setdefault(shape, term.label)

    description = f"Read from {'a ring' if is_ring else 'an open chain'} of {length} sites."
    entries: list[_ModelEntry] = []
    for shape in sorted(couplings, key=lambda shape: shape[-1][0]):
        position_count = length if is_ring else length - shape[-1][0]
        values = _sum_couplings(couplings[shape], position_count, recogniser)
        if shape == ((0, IDENTITY),) and _find_periodic_cell(values, is_ring) is None:
            constant = sp.Add(*values)
            if is_ring:
                values = [constant / length] * length
                description += f" The constant {format_scalar(constant)} is divided among them."
            else:
                values = [constant] + [sp.S.Zero] * (length - 1)
        if any(values):
            entries += _iter_model_entries(shape, values, is_ring, labels[shape])
    if recogniser.recognised:
        report = recogniser.format_report()
        description += f" Decimals were made exact: {report}."
        warnings.warn(f"decimals were made exact: {report}", RationalisationWarning, stacklevel=3)

    site = {part.name: part.text for part in parts} if len(parts) > 1 else parts[0].text
    data: dict[str, object] = {"name": name, "description": description, "site": site}
    for section in ("bulk", "left", "right"):
        if section_entries := [entry for entry in entries if entry.section == section]:
            data[section] = _merge_entries(section_entries)
    unconstrained = load_model(data)
    if not forbid:
        return unconstrained
    model = load_model({"name": name, "forbid": list(forbid), **data})
    check_constraint_keeps_dynamics(
        build_hamiltonian_mpo(unconstrained, length, boundary), build_hamiltonian_mpo(model, length, boundary)
    )
    return model
