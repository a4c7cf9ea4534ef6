"""The parts of a readable proof that restate the certificate's own witnesses: the closed span, and ψ ≠ 0.

A closed span is a space of row vectors that the matrices of the residual (H - E) ψ preserve. A nonzero
witness is a state with a part that repeats m times, whose overlap with ψ vanishes for no m. That part is its
loop, a linear combination of words.
"""

from collections.abc import Iterator
from itertools import pairwise

import sympy as sp

from scarfinder.certify.certificate import Certificate
from scarfinder.certify.witness_summary import NonzeroWitness, read_nonzero_witnesses, read_span_dimensions
from scarfinder.render.document import Display, DocumentBlock, make_paragraph
from scarfinder.render.notation import Notation
from scarfinder.render.phrases import join_phrases
from scarfinder.render.typeset import Precedence, Typesetter

_MAX_PRINTED = 8  # witnesses, and words of one loop
_MAX_CONFIGURATION_CHARACTERS = 400  # of all single configurations together


class ClosedSpanProof:
    """The fallback proof, which describes the span in `certificate` and gives only its dimension."""

    def __init__(self, certificate: Certificate, notation: Notation) -> None:
        self.certificate, self.claim = certificate, notation.claim

    def build_proof(self) -> Iterator[DocumentBlock]:
        """Yield the proof that the residual of the constraint and of the eigenvalue equation is zero."""
        claim = self.claim
        yield make_paragraph(
            "Let $@R(@sigma)$ be the residual of the eigenvalue equation on $@sigma$ if $@sigma$ is allowed, "
            "and $@psi(@sigma)$ if it is forbidden. The claim is that $@R = 0$. An operator in matrix "
            "product form, applied to a matrix product state, gives one again, so",
            lead="A closed span",
        )
        yield Display(
            [r"@R(@sigma) = @lambda \, @M^{[@sigma_0]} @M^{[@sigma_1]} \cdots @M^{[@sigma_{L-1}]} \, @u"]
        )
        components = [
            "the state's bond",
            "the place in the cell",
            "the progress of a term",
            "the state of the constraint",
        ]
        if claim.boundary == "ring":
            components.append("what has to be carried across the seam")
        if claim.momentum is not None:
            components.append("the translation")
        if claim.boundary == "ring" and claim.model.has_fermions:
            components.append("the parity of the fermions")
        sentences = [f"The index of $@M$ holds {join_phrases(components)}."]
        if claim.has_choices:
            sentences.append("Each $@sigma_j$ holds the site's choice with its level.")
        if claim.model.disorder:
            sentences.append("The same is done with each disorder term alone.")
        if dimensions := read_span_dimensions(self.certificate):
            sentences.append(
                f"The certificate gives a span of dimension {' or '.join(map(str, dimensions))} that holds "
                "$@lambda$ and is closed under each $@M$. Wherever the chain may end, all of it gives zero "
                "on $@u$. Hence $@R = 0$. Any lengths that remain are covered by a local identity, or "
                "written out in full."
            )
        else:
            sentences.append(
                "The certificate shows that $@R = 0$ by local identities, which are too long to retell."
            )
        yield make_paragraph(" ".join(sentences))

    def build_appendix(self) -> Iterator[DocumentBlock]:
        """Yield nothing, since this proof has no tables."""
        yield from ()


def _format_overlap(witness: NonzeroWitness, notation: Notation) -> tuple[str, sp.Expr]:
    """Return (LaTeX of the overlap of `witness` with ψ, the factor per loop that this LaTeX omits).

    If the loop is one word, the LaTeX is an amplitude of ψ, and the factor is the weight of that word.
    Otherwise the factor is 1.
    """
    typesetter, format_word = notation.typesetter, notation.format_word_with_choices
    loop_count = typesetter.format_linear_combination([(1, "@m"), (witness.skipped_loop_count, "")])
    before, after = format_word(witness.before), format_word(witness.after)
    if len(witness.loop) == 1:
        ((word, weight),) = witness.loop.items()
        configuration = r" \; ".join(filter(None, [before, f"({format_word(word)})^{{{loop_count}}}", after]))
        return rf"@psi\big({configuration}\big)", weight
    terms = [(weight, rf"\langle {format_word(word)}|") for word, weight in witness.loop.items()]
    loop = typesetter.format_linear_combination(terms[:_MAX_PRINTED])
    if len(terms) > _MAX_PRINTED:
        loop += r" + \dots"
    exponent = f"({loop_count})" if witness.skipped_loop_count else loop_count
    factors = [rf"\big({loop}\big)^{{\otimes {exponent}}}"]
    if before:
        factors.insert(0, rf"\langle {before}|")
    if after:
        factors.append(rf"\langle {after}|")
    return r" \otimes ".join(factors) + r" \; |@psi\rangle", sp.S.One


def _format_closed_form(values: list[sp.Expr], ratio: sp.Expr, typesetter: Typesetter) -> str:
    """Return LaTeX for the sequence that starts with `values`, as `ratio`^m times a polynomial in m."""
    differences, terms = [value / ratio**k for k, value in enumerate(values)], []
    for k in range(len(values)):
        binomial = ("", "@m")[k] if k < 2 else rf"\binom{{@m}}{{{k}}}"
        terms.append((sp.expand(differences[0]) if k else differences[0], binomial))
        differences = [following - current for current, following in pairwise(differences)]
    base = typesetter.format_number(ratio, Precedence.ATOM)
    power = "" if ratio == 1 else f"{base}^{{@m}}"
    if len(values) == 1:
        return typesetter.format_linear_combination([(terms[0][0], power)])
    polynomial = typesetter.format_linear_combination(terms)
    return rf"{power} \left({polynomial}\right)" if power else polynomial


def _build_sequence_proof(witness: NonzeroWitness, notation: Notation) -> Iterator[DocumentBlock]:
    """Yield the proof that the overlaps of `witness` never vanish: a closed form, or a growing recurrence."""
    typesetter = notation.typesetter
    lengths = typesetter.format_linear_combination([(witness.length_step, "@m"), (witness.first_length, "")])
    overlap, weight = _format_overlap(witness, notation)
    values = [value / weight ** (k + witness.skipped_loop_count) for k, value in enumerate(witness.overlaps)]
    if witness.recurrence is None:
        closed_form = _format_closed_form(values, witness.ratio / weight, typesetter)
        yield Display([rf"L = {lengths}\colon \quad {overlap} = {closed_form}"])
        if len(values) > 1:
            yield make_paragraph(
                "Divided by the first, no coefficient of this polynomial has a negative real part, so it is "
                "never zero."
            )
        return
    terms = [
        (coefficient * weight**k, f"@y_{{@m + {k}}}" if k else "@y_{@m}")
        for k, coefficient in enumerate(witness.recurrence)
    ]
    recurrence = typesetter.format_linear_combination(terms[::-1])
    yield Display([rf"L = {lengths}\colon \quad @y_{{@m}} = {overlap}", f"{recurrence} = 0"])
    yield Display([f"@y_{{{k}}} = {typesetter.format_number(value)}" for k, value in enumerate(values)])
    growth = typesetter.format_number(witness.growth)
    if weight != 1:
        growth += rf" / \left|{typesetter.format_number(weight)}\right|"
    yield make_paragraph(
        "The second term of this recurrence outweighs the others. By induction, the modulus grows by more "
        f"than the factor ${growth}$ at each step."
    )


def build_nonzero_section(certificate: Certificate, notation: Notation) -> Iterator[DocumentBlock]:
    """Yield the proof, from the witnesses in `certificate`, that the state is nonzero at every length."""
    witnesses = read_nonzero_witnesses(certificate)
    sequences = [witness for witness in witnesses if witness.length_step]
    configurations = [
        f"${notation.format_word_with_choices(witness.before)}$"
        for witness in witnesses
        if not witness.length_step
    ]
    noun = "amplitudes" if all(len(witness.loop) == 1 for witness in sequences) else "overlaps"
    yield make_paragraph(
        f"These {noun}, in which a power repeats a word, vanish at no length of the theorem."
        + notation.describe_choice_subscripts(),
        lead="The state is not zero",
    )
    for witness in sequences[:_MAX_PRINTED]:
        yield from _build_sequence_proof(witness, notation)
    if len(sequences) > _MAX_PRINTED:
        yield make_paragraph(f"The certificate has {len(sequences) - _MAX_PRINTED} more of this kind.")
    if configurations:
        if sum(map(len, configurations)) < _MAX_CONFIGURATION_CHARACTERS:
            description = join_phrases(configurations)
        else:
            description = f"{len(configurations)} configurations in the certificate"
        yield make_paragraph(f"At the lengths that remain, nor do the amplitudes of {description}.")
