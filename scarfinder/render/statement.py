"""The theorem of a certificate, in words. Every view prints this text, so none can omit a part of it."""

from collections.abc import Iterable, Sequence

from scarfinder.model.claim import Claim, find_covered_lengths
from scarfinder.model.lengths import Lengths
from scarfinder.render.phrases import format_energy, join_phrases
from scarfinder.render.typeset import Precedence, Typesetter


def classify_claim(claim: Claim) -> str:
    """Return the kind of `claim`, a key of `KIND_DESCRIPTIONS`.

    It is the first that applies: "manifold" (a tensor has choices), "tower", "family" (it has free symbols
    other than the model's parameters), "quasi-particle" (it has a momentum), "state".
    """
    if claim.has_choices:
        return "manifold"
    if claim.tower:
        return "tower"
    if set(claim.symbols) - set(claim.model.parameters):
        return "family"
    return "state" if claim.momentum is None else "quasi-particle"


def describe_chains(claim: Claim, typesetter: Typesetter, length: int | None = None) -> str:
    """Return a phrase such as "ring of L = 6, 8, 10, ... sites", for all of `claim` or only `length`."""
    lengths = str(Lengths(*find_covered_lengths(claim))) if length is None else f"L = {length}"
    if not typesetter.is_plain_text:
        lengths = lengths.replace("...", r"\dots")
    noun = "ring" if claim.boundary == "ring" else "open chain"
    return f"{noun} of {typesetter.format_inline(lengths)} sites"


def _describe_eigenstate(claim: Claim, typesetter: Typesetter) -> str:
    """Return the main clause of the theorem: what is an eigenstate, at which energy, and what is nonzero."""
    inside = " inside the constraint" if claim.model.forbid else ""
    subject = "the state"
    if claim.momentum is not None:
        momentum = typesetter.format_inline(typesetter.format_number(claim.momentum))
        subject = f"the sum over translations, at momentum {momentum},"
    spacing = claim.tower.spacing if claim.tower else None
    energy = typesetter.format_inline(format_energy(typesetter, claim.energy, spacing, claim.has_choices))
    eigenstate = f"eigenstate{inside}, with energy {energy}"

    if claim.tower:
        symbol, n = typesetter.format_number(claim.tower.symbol, Precedence.ATOM), typesetter.format_role("n")
        power = typesetter.format_inline(f"{symbol}^{n}" if typesetter.is_plain_text else f"{symbol}^{{{n}}}")
        clause = f"each nonzero coefficient of {power} is an {eigenstate}"
        if not claim.has_choices:
            return f"{subject} is not zero, and {clause}."
        if claim.momentum is not None:
            clause = f"in {subject} {clause}"
    elif claim.has_choices:
        clause = f"{subject} is zero or an {eigenstate}"
    else:
        return f"{subject} is a nonzero {eigenstate}."
    epsilon = typesetter.format_inline(typesetter.format_role("epsilon"))
    return (
        f"and for every sequence of choices, {clause}, where the sum is of the energies {epsilon} of the "
        "choices made. At each length some sequence is not zero."
    )


def _describe_symbol_range(claim: Claim, excluded: Sequence[str], typesetter: Typesetter) -> str:
    """Return the sentence on the values of the symbols of `claim` for which the theorem is true.

    It excepts the zeros of the expressions `excluded`, which `typesetter` formats.
    """

    def join_values(values: Iterable[str], conjunction: str = "and") -> str:
        return join_phrases(
            [typesetter.format_inline(typesetter.format_number(value)) for value in values], conjunction
        )

    real_symbols = [name for name in claim.symbols if name in claim.model.real_symbols]
    complex_symbols = [name for name in claim.symbols if name not in real_symbols]
    ranges = {"all values": complex_symbols, "all real values": real_symbols}
    values = ", and ".join(
        f"{quantifier} of {join_values(names)}" for quantifier, names in ranges.items() if names
    )
    exception = f", except where {join_values(excluded, 'or')} vanishes" if excluded else ""
    return f"This holds for {values}{exception}."


def format_statement(claim: Claim, excluded: Sequence[str], typesetter: Typesetter) -> str:
    """Return the theorem of `claim` as sentences, excepting the zeros of the expressions `excluded`.

    If the style of `typesetter` is LaTeX, formulas are between dollar signs, and the rest contains no user's
    text.
    """
    sentences = [f"On every {describe_chains(claim, typesetter)}, {_describe_eigenstate(claim, typesetter)}"]
    if claim.symbols:
        sentences.append(_describe_symbol_range(claim, excluded, typesetter))
    if claim.model.disorder:
        sentences.append(
            "It holds for any real coefficients of the disorder terms, independently at each site."
        )
    if claim.tower:
        symbol = typesetter.format_inline(typesetter.format_number(claim.tower.symbol))
        sentences.append(f"The proof does not say which powers of {symbol} occur.")
    if typesetter.is_plain_text:  # a document has these notes, escaped, in its section on the model
        sentences += claim.model.legacy_form_notes
    return " ".join(sentences)
