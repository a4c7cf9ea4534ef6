"""Parent terms in the notation of model files, and the claim that the state is an eigenstate of their sum."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import sympy as sp

from scarfinder.inverse.parents.equations import ParentTerm
from scarfinder.inverse.parents.unknowns import TERM_SECTIONS, EnergyKey, TermElement, TermSection
from scarfinder.model.claim import Claim, parse_claim, serialise_claim
from scarfinder.model.claim_tensors import Choices, Option, Tensor, count_sites, has_choice
from scarfinder.model.definitions import to_list
from scarfinder.model.model import Model
from scarfinder.model.syntax import format_word
from scarfinder.model.terms import compute_product_sign, format_factor, format_sum
from scarfinder.tensors.claim_state import resolve_symbol_values

_QUBIT_OPERATORS = {(0, 0): "P", (1, 1): "n", (1, 0): "Sp", (0, 1): "Sm"}
_FERMION_OPERATORS = {(1, 1): "N", (1, 0): "Cdag", (0, 1): "C"}


def _format_element(model: Model, element: TermElement) -> tuple[int, str]:
    """Return `element` as a sign and a product of named operators, or as a ketbra if they do not suffice."""
    section, bra, ket = element
    first_offset = 1 - len(bra) if section == "right" else 0
    parts = model.site.parts
    operator_names = {*_QUBIT_OPERATORS.values(), *_FERMION_OPERATORS.values()}
    is_name_redefined = operator_names & set(_extract_site_definition(model).get("operators", ()))
    if is_name_redefined or any(part.levels > 2 for part in parts):
        words = [f'"{format_word(word, model.levels)}"' if len(word) > 1 else word[0] for word in (bra, ket)]
        return 1, format_factor(f"ketbra({words[0]}, {words[1]})", first_offset)
    factors, out_parities, in_parities = [], [], []
    for offset, levels in enumerate(zip(bra, ket, strict=True), start=first_offset):
        for part, out_level, in_level in zip(parts, *map(model.site.get_part_levels, levels), strict=True):
            is_fermion = part.kind == "fermion"
            name = (_FERMION_OPERATORS if is_fermion else _QUBIT_OPERATORS).get((out_level, in_level))
            text = format_factor(name or "N", offset, part.name)
            factors.append(text if name else f"(1 - {text})")
            out_parities.append(out_level * is_fermion)
            in_parities.append(in_level * is_fermion)
    return compute_product_sign(out_parities, in_parities), "*".join(factors)


def format_parent_term(model: Model, parent: ParentTerm, section: TermSection) -> str:
    """Return the part of `parent` in `section` as an expression of a model file, or "" if it has none."""
    diagonal: list[tuple[sp.Expr, str]] = []
    off_diagonal: list[tuple[sp.Expr, str]] = []
    for element, value in sorted(parent.elements.items(), key=lambda item: (len(item[0].bra), item[0])):
        if element.section == section:
            sign, text = _format_element(model, element)
            (diagonal if element.bra == element.ket else off_diagonal).append((sign * value, text))
    if not off_diagonal:
        return format_sum(diagonal)
    hopping = f"{format_sum(off_diagonal)} + hc"
    return f"{format_sum(diagonal)} + ({hopping})" if diagonal else hopping


def _format_terms_by_width(model: Model, parent: ParentTerm, section: TermSection) -> list[str]:
    """Return the part of `parent` in `section` as expressions of a model file, one for each width.

    They are kept apart because, on an open chain, each expression acts wherever all its sites fit.
    """
    widths = sorted({len(element.bra) for element in parent.elements if element.section == section})
    parts = (
        {element: value for element, value in parent.elements.items() if len(element.bra) == width}
        for width in widths
    )
    return [format_parent_term(model, replace(parent, elements=elements), section) for elements in parts]


def _extract_site_definition(model: Model) -> dict[str, Any]:
    """Return the items of `model.data` that define the site and the constraint.

    The parameters and operators are included only if the constraint is written with operators.
    """
    keys = ["spin", "levels", "site", "forbid"]
    if any("[" in entry for entry in to_list(model.data.get("forbid", []))):
        keys += ["parameters", "operators"]
    return {key: model.data[key] for key in keys if key in model.data}


def enlarge_cell_to_length_step(claim: Claim) -> Claim:
    """Return `claim` with its cell repeated to span the step between its lengths, if it is shorter.

    The period of a ring's couplings can exclude lengths, and the parent model does not have that period.
    """
    first_length, second_length = claim.lengths(claim.from_length + 600)[:2]
    cell_length = count_sites(claim.cell)
    cell_count = (second_length - first_length) // cell_length
    if claim.boundary == "open" or claim.model.ring_period == 1 or cell_count == 1:
        return claim
    bulk_length = first_length - count_sites(claim.head) - count_sites(claim.tail)
    tail_cell_count = bulk_length // cell_length % cell_count
    return replace(claim, cell=claim.cell * cell_count, tail=claim.cell * tail_cell_count + claim.tail)


def _create_coefficient_names(claim: Claim, name_count: int) -> list[str]:
    """Return `name_count` names g1, g2, ..., with a longer prefix if a name in `claim` starts with g."""
    used_names = {*claim.symbols, *_extract_site_definition(claim.model).get("parameters", ())}
    if claim.tower:
        used_names.add(claim.tower.symbol)
    prefix = "g"
    while any(name.startswith(prefix) for name in used_names):
        prefix += "g"
    return [f"{prefix}{number}" for number in range(1, name_count + 1)]


def _sum_energies(terms: Mapping[str, ParentTerm], key: EnergyKey) -> sp.Expr:
    """Return Σ symbol(name) * term.energies[`key`] over the (name, term) items of `terms`."""
    return sp.Add(*(sp.Symbol(name) * term.energies.get(key, 0) for name, term in terms.items()))


def _build_model_data(
    model: Model, terms: Mapping[str, ParentTerm], disorder: Sequence[ParentTerm]
) -> dict[str, Any]:
    """Return the data of a model file with the site and constraint of `model`, and the parent terms.

    Each of `terms` is multiplied by a parameter named by its key, with the value 1. The state's energy
    density is subtracted. The terms in `disorder` get a random coefficient at each position.
    """
    site_definition = _extract_site_definition(model)
    data: dict[str, Any] = {
        "name": f"{model.name}-parents",
        "description": f"The Hamiltonians that keep a state of {model.name} an eigenstate.",
        **site_definition,
        "parameters": site_definition.get("parameters", {}) | dict.fromkeys(terms, 1),
    }
    for section in TERM_SECTIONS:
        for name, term in terms.items():
            for text in _format_terms_by_width(model, term, section):
                data.setdefault(section, []).append(f"{name} * ({text})")
    if (density := _sum_energies(terms, "density")) != 0:
        data.setdefault("bulk", []).append(format_sum([(-density, "Id[j]")]))
    data.setdefault("bulk", ["0 * Id[j]"])
    if disorder:
        data["disorder"] = [format_parent_term(model, term, "bulk") for term in disorder]
    return data


def build_parent_claim(
    claim: Claim, parents: Sequence[ParentTerm], from_length: int, disorder: Sequence[ParentTerm] = ()
) -> Claim:
    """Return the claim that the state of `claim` is an eigenstate of Σ_k g_k `parents[k]` for all g_k.

    Args:
        claim: The state. Symbols that are parameters of its model get the model file's values.
        parents: The terms. The state's energy density under them is subtracted from the model.
        from_length: The shortest chain that the new claim covers.
        disorder: Further terms, which get an independent coefficient at each j.
    """
    model = claim.model
    terms = dict(zip(_create_coefficient_names(claim, len(parents)), parents, strict=True))
    values = {
        symbol: value
        for symbol, value in resolve_symbol_values(claim).items()
        if symbol.name in model.symbols
    }

    def convert_section(section: str, tensors: Sequence[Tensor | Choices]) -> tuple[Tensor, ...]:
        """Substitute `values` in `tensors`, and give each option its energy under the parents."""
        converted = []
        for tensor_index, entry in enumerate(tensors):
            options = []
            for option_index, (tensor, _) in enumerate(entry.options):
                matrices = {word: matrix.xreplace(values) for word, matrix in tensor.matrices.items()}
                key = (section, tensor_index, option_index)
                energy = _sum_energies(terms, key) if has_choice(entry) else sp.S.Zero
                options.append(Option(replace(tensor, matrices=matrices), energy))
            converted.append(Choices(tuple(options)))
        return cast(tuple[Tensor, ...], tuple(converted))  # A claim accepts Choices in place of a Tensor.

    state = replace(
        claim,
        head=convert_section("head", claim.head),
        cell=convert_section("cell", claim.cell),
        tail=convert_section("tail", claim.tail),
        left=claim.left and tuple(entry.xreplace(values) for entry in claim.left),
        right=claim.right and tuple(entry.xreplace(values) for entry in claim.right),
        energy=_sum_energies(terms, "constant"),
        from_length=from_length,
        symbols=(*(name for name in claim.symbols if name not in model.symbols), *terms),
        tower=claim.tower and replace(claim.tower, spacing=_sum_energies(terms, "spacing")),
    )
    return parse_claim(serialise_claim(state), _build_model_data(model, terms, disorder))
