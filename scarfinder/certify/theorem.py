"""Encoding a claim as the kernel's explicit data: every matrix element of H and ψ, and the lengths."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp

from scarfinder.model.claim import LENGTH, Claim, find_covered_lengths
from scarfinder.model.claim_tensors import Choices, Tensor
from scarfinder.model.terms import Term

type JsonObject = dict[str, Any]  # a part of a certificate's file, which only the kernel validates
type ScalarEncoder = Callable[[sp.Expr], Any]


def _encode_level(level: int) -> str:
    return str(level) if level < 10 else f"({level})"


def encode_word(word: Iterable[int]) -> str:
    """Return the text that `kernel.parse_word` reads as `word`."""
    return "".join(map(_encode_level, word))


def list_terms(claim: Claim) -> tuple[Term, ...]:
    """Return the terms that act on the chain of `claim`, in the theorem's order. A ring has no edge terms."""
    model = claim.model
    return model.bulk + model.disorder if claim.boundary == "ring" else model.terms


def get_placement(term: Term) -> str:
    """Return the list of the model file that has `term`: "bulk", "left", "right" or "disorder"."""
    return term.location.partition("[")[0]


def _encode_term(term: Term, encode_scalar: ScalarEncoder) -> JsonObject:
    """Return `term` as {"place", "width", "phases"}, with a dot where an element is the identity.

    The kernel counts phases from a term's first site, not from j. An edge term extends to the chain's end.
    """
    placement = get_placement(term)
    first_offset = 0 if placement == "left" else term.first
    last_offset = 0 if placement == "right" else term.last
    offsets = range(first_offset, last_offset + 1)
    period = len(term.phases)
    phases = []
    for first_site in range(period):
        summands = defaultdict(list)
        for block in term.phases[(first_site - first_offset) % period]:
            indices = [block.sites.index(offset) if offset in block.sites else None for offset in offsets]
            for (bra, ket), value in block.entries.items():
                bra_text = "".join(["." if index is None else _encode_level(bra[index]) for index in indices])
                ket_text = "".join(["." if index is None else _encode_level(ket[index]) for index in indices])
                summands[f"{bra_text} {ket_text}"].append(value)
        phases.append({key: encode_scalar(sp.Add(*values)) for key, values in summands.items()})
    return {"place": placement, "width": len(offsets), "phases": phases}


def encode_tensor(tensor: Tensor | Choices, encode_scalar: ScalarEncoder) -> JsonObject:
    """Return `tensor` as {"sites", "choices"}, where a choice has an "energy" and sparse "matrices"."""
    choices = []
    for option in tensor.options:
        matrices = {}
        for word, matrix in option.tensor.matrices.items():
            entries = sorted(matrix.todok().items())
            if entries:
                matrices[encode_word(word)] = {
                    f"{row},{column}": encode_scalar(value) for (row, column), value in entries
                }
        choices.append({"energy": encode_scalar(option.energy), "matrices": matrices})
    return {"sites": tensor.span, "choices": choices}


def _encode_boundary_vector(entries: dict[str, sp.Expr], encode_scalar: ScalarEncoder) -> JsonObject:
    """Return the matrix `entries`, {"row,column": value}, as a tensor on no site."""
    matrix = {index: encode_scalar(value) for index, value in entries.items() if value != 0}
    matrices = {"": matrix} if matrix else {}
    return {"sites": 0, "choices": [{"energy": encode_scalar(sp.S.Zero), "matrices": matrices}]}


def encode_theorem(claim: Claim, encode_scalar: ScalarEncoder) -> JsonObject:
    """Return the theorem of `claim`, without the keys that describe generators.

    Args:
        encode_scalar: Gives the value to store for each SymPy scalar.
    """
    model = claim.model
    theorem: JsonObject = {
        "levels": model.levels,
        "odd": [level for level, parity in enumerate(model.parities) if parity],
        "forbid": [[sorted(levels) for levels in pattern] for pattern in model.forbid],
        "terms": [_encode_term(term, encode_scalar) for term in list_terms(claim)],
    }
    if claim.left and claim.right:
        left = {f"0,{index}": value for index, value in enumerate(claim.left)}
        right = {f"{index},0": value for index, value in enumerate(claim.right)}
        theorem["ends"] = {
            "left": _encode_boundary_vector(left, encode_scalar),
            "right": _encode_boundary_vector(right, encode_scalar),
        }
    for part, tensors in (("head", claim.head), ("cell", claim.cell), ("tail", claim.tail)):
        theorem[part] = [encode_tensor(tensor, encode_scalar) for tensor in tensors]
    energy_constant = claim.energy.xreplace({LENGTH: sp.S.Zero})
    theorem["constant"] = encode_scalar(energy_constant)
    theorem["density"] = encode_scalar(claim.energy.xreplace({LENGTH: sp.S.One}) - energy_constant)
    theorem["first"], theorem["step"] = find_covered_lengths(claim)
    if claim.tower:
        theorem["spacing"] = encode_scalar(claim.tower.spacing)
    if claim.momentum is not None:
        theorem["phase"] = encode_scalar(sp.exp(sp.I * claim.momentum))
    return theorem
