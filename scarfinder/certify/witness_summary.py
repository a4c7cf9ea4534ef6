"""The witnesses of a valid certificate in SymPy's numbers, for its readable proof."""

from dataclasses import dataclass

import sympy as sp

from scarfinder import kernel
from scarfinder.certify.certificate import Certificate, check_certificate
from scarfinder.certify.meaning import Meaning
from scarfinder.certify.theorem import JsonObject
from scarfinder.model.operators import Word


@dataclass(frozen=True)
class NonzeroWitness:
    """Test states whose overlaps with ψ are never zero, on first_length + m * length_step sites.

    Test state m is `before`, m + `skipped_loop_count` copies of `loop`, and `after`. With an empty `loop` it
    is the one configuration `before`.

    Attributes:
        loop: A linear combination of words, {word: weight}.
        overlaps: The first few overlaps.
        ratio: If given, overlap m is ratio**m times a polynomial in m of a degree below len(overlaps).
        recurrence: If given, the p_i with Σ p_i overlap(m + i) = 0.
        growth: With `recurrence`, a number that the modulus of each ratio of successive overlaps exceeds.
    """

    first_length: int
    length_step: int
    before: Word
    loop: dict[Word, sp.Expr]
    after: Word
    skipped_loop_count: int
    overlaps: list[sp.Expr]
    ratio: sp.Expr | None = None
    recurrence: list[sp.Expr] | None = None
    growth: sp.Rational | None = None


def read_nonzero_witnesses(certificate: Certificate) -> list[NonzeroWitness]:
    """Return the witnesses that ψ ≠ 0 of the valid `certificate`."""
    checked = check_certificate(certificate)
    ring = checked.meaning.ring
    ring.work = 0  # the ring is cached with the check, and repeated calls must not reach its limit
    mps = kernel.SingleSiteMps(kernel.Chain(ring, checked.data["theorem"]))
    return [_convert_witness(checked.meaning, mps, data) for data in checked.data["witness"]["nonzero"]]


def _convert_witness(meaning: Meaning, mps: kernel.SingleSiteMps, data: JsonObject) -> NonzeroWitness:
    """Return `data`, an entry of the witness's list "nonzero", with its first overlaps with `mps`."""

    def parse_number(text: str) -> sp.Expr:
        return meaning.to_sympy(meaning.ring.parse(text))

    sequence = kernel.OverlapSequence(mps, data)
    order = max(len(data.get("differences", ())), len(data.get("recurrence", ())) - 1)
    matrices = [sequence.start]
    while len(matrices) < order:
        matrices.append(sequence.advance(matrices[-1]))
    before = kernel.parse_word(data["before"])
    after = kernel.parse_word(data["after"])
    loop = {kernel.parse_word(word): parse_number(weight) for word, weight in data["loop"].items()}
    has_growth = "growth" in data
    return NonzeroWitness(
        first_length=sequence.lengths.first,
        length_step=sequence.lengths.step,
        before=before if loop else before + after,
        loop=loop,
        after=after if loop else (),
        skipped_loop_count=data["skip"],
        overlaps=[meaning.to_sympy(sequence.compute_overlap(matrix)) for matrix in matrices],
        ratio=parse_number(data["ratio"]) if "ratio" in data else None,
        recurrence=[parse_number(text) for text in data["recurrence"]] if has_growth else None,
        growth=abs(parse_number(data["growth"])) if has_growth else None,
    )


def read_span_dimensions(certificate: Certificate) -> list[int]:
    """Return the dimension of each closed span among the witnesses of the valid `certificate`."""
    witnesses = check_certificate(certificate).data["witness"]["eigenstate"]
    return [len(witness["vectors"]) for witness in witnesses if witness["method"] == "span"]
