"""Migration of a certificate from format version 1 to 2. Not trusted: the result is verified like any other.

Version 1 has no theorem, which is therefore generated from its text. Its witnesses count cells instead of
sites, call generator k "gk", and write the levels from 10 on as a, b, c and so on.
"""

import re
from typing import Any

from scarfinder import kernel
from scarfinder.certify.builder import CertificateBuilder, GeneratorSpec
from scarfinder.certify.theorem import JsonObject, encode_word, get_placement, list_terms
from scarfinder.kernel import VerificationError, require_int, require_keys, require_match, require_type
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites


def _require_dict(value: Any) -> JsonObject:
    return require_type(value, dict, "a part of the witness")


def _require_list(value: Any) -> list[Any]:
    return require_type(value, list, "a part of the witness")


def _migrate_word(text: Any) -> str:
    """Return the word `text`, which has a base-36 digit for each site, as version 2 writes it."""
    require_match("[0-9a-z]*", text, "a word")
    return encode_word(int(digit, 36) for digit in text)


def _migrate_numbers(builder: CertificateBuilder, table: Any) -> dict[str, str]:
    """Return `table` with the generators' names substituted in each of its values."""
    return {key: builder.substitute_names(text) for key, text in _require_dict(table).items()}


def _create_builder(claim: Claim, numbers: Any) -> CertificateBuilder:
    """Return the builder for `claim` with the generators in `numbers`, a part of version 1's witness."""
    require_keys(numbers, "generators inverses sample")
    specs = []
    for entry in _require_list(numbers["generators"]):
        require_keys(entry, "base exponent", ["factor"])
        factor = _require_list(entry["factor"]) if "factor" in entry else None
        specs.append(GeneratorSpec(entry["base"], entry["exponent"], factor))
    require_int(len(specs), "the number of generators", 0, 200)
    return CertificateBuilder(claim, specs, _require_list(numbers["inverses"]))


def _migrate_eigenstate_witness(builder: CertificateBuilder, witness: Any) -> JsonObject:
    """Convert `witness`, an entry of version 1's "eigenstate", to version 2 with the names of `builder`."""
    claim = builder.claim
    method = _require_dict(witness).get("method")
    cell_count = require_int(witness.get("cells"), "cells", 0, 6000)
    length = count_sites(claim.head + claim.tail) + cell_count * count_sites(claim.cell)
    if method == "direct":
        require_keys(witness, "method cells")
        return {"method": method, "length": length}
    if method == "span":
        rules = [_migrate_span_rule(builder, rule) for rule in _require_list(witness.get("vectors"))]
        return {**witness, "vectors": rules}
    require_keys(witness, "method cells window margins scale B")
    # Version 1 has no margins for the left edge's terms.
    margins = _require_list(witness["margins"])
    placements = [get_placement(term) for term in list_terms(claim)]
    bulk_count = placements.count("bulk")
    currents = {}
    for label, tensor in _require_dict(witness["B"]).items():
        matrices = _require_dict(tensor).items()
        currents[label] = {
            _migrate_word(word): _migrate_numbers(builder, matrix) for word, matrix in matrices
        }
    return {
        "method": method,
        "length": length,
        "window": witness["window"],
        "margins": margins[:bulk_count] + [0] * placements.count("left") + margins[bulk_count:],
        "scale": builder.substitute_names(witness["scale"]),
        "B": currents,
    }


def _migrate_span_rule(builder: CertificateBuilder, rule: Any) -> JsonObject:
    """Return a rule {edge label: "new" or weights} of a closed span, with its levels in decimal."""
    migrated = {}
    for label, weights in _require_dict(rule).items():
        new_label = str(int(label, 36)) if re.fullmatch("[a-z]", label) else label
        migrated[new_label] = weights if weights == "new" else _migrate_numbers(builder, weights)
    return migrated


def _migrate_nonzero_witness(builder: CertificateBuilder, witness: Any) -> JsonObject:
    """Convert `witness`, an entry of version 1's "nonzero", to version 2 with the names of `builder`."""
    if "configuration" in _require_dict(witness):
        require_keys(witness, "configuration")
        word = require_type(witness["configuration"], str, "a configuration")
        cut = max(0, len(word) - count_sites(builder.claim.tail))
        return {
            "before": _migrate_word(word[:cut]),
            "loop": {},
            "after": _migrate_word(word[cut:]),
            "skip": 0,
        }
    criterion_keys = "recurrence growth" if "growth" in witness else "ratio order"
    require_keys(witness, f"before loop after {criterion_keys}")
    weights = _migrate_numbers(builder, witness["loop"])
    test_state = {
        "before": _migrate_word(witness["before"]),
        "loop": {_migrate_word(word): weight for word, weight in weights.items()},
        "after": _migrate_word(witness["after"]),
        "skip": 0,
    }
    if "growth" in witness:
        recurrence = [builder.substitute_names(text) for text in _require_list(witness["recurrence"])]
        return {**test_state, "recurrence": recurrence, "growth": witness["growth"]}
    ratio = builder.ring.parse(builder.substitute_names(witness["ratio"]))
    order = require_int(witness["order"], "the order", 1, kernel.MAX_RECURRENCE_ORDER)
    differences = ["1"] if order == 1 else _compute_differences(builder, test_state, ratio, order)
    return {**test_state, "differences": differences, "ratio": str(ratio)}


def _compute_differences(
    builder: CertificateBuilder, test_state: JsonObject, ratio: kernel.Polynomial, order: int
) -> list[str]:
    """Return the texts of the first `order` forward differences of a(m) / ratio**m, times a common factor.

    a(m) is the overlap of `builder.mps` with `test_state`, as in `kernel.OverlapSequence`.
    """
    overlaps = kernel.OverlapSequence(builder.mps, test_state)
    matrix = overlaps.start
    differences = []
    for exponent in reversed(range(order)):
        differences.append(str(overlaps.compute_overlap(matrix) * ratio**exponent))
        matrix = builder.ring.sum_products(
            kernel.contract_tensors(matrix, overlaps.loop), kernel.scale_table(matrix, -ratio)
        )
    return differences


def migrate_version_1(data: JsonObject, claim: Claim, refine_balls: bool) -> JsonObject:
    """Return the certificate `data`, of version 1, in version 2.

    Args:
        claim: Its parsed text.
        refine_balls: Whether to shrink the balls until they show that the state is not zero. The coarsest
            balls are cheaper, and mostly enough.

    Raises:
        VerificationError, InputError: `data` is not a certificate of version 1.
    """
    step = "format"
    try:
        witness = require_keys(data["witness"], "numbers eigenstate nonzero")
        step = "numbers"
        builder = _create_builder(claim, witness["numbers"])
        step = "eigenstate"
        eigenstate = [
            _migrate_eigenstate_witness(builder, part) for part in _require_list(witness["eigenstate"])
        ]
        step = "nonzero"
        nonzero = [_migrate_nonzero_witness(builder, part) for part in _require_list(witness["nonzero"])]
    except VerificationError as error:
        error.step = step
        raise
    proof = builder.build_proof(
        {"eigenstate": eigenstate, "nonzero": nonzero}, nonzero if refine_balls else ()
    )
    return data | {"version": 2} | {key: proof[key] for key in ("meaning", "theorem", "witness")}
