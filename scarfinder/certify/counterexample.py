"""Counterexamples. Each is computed again from the definition of H, and its residual is proved nonzero."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Literal

from scarfinder import kernel
from scarfinder.certify.builder import CertificateBuilder
from scarfinder.certify.prover.chain import ExactChain
from scarfinder.certify.prover.definition import DirectEvaluator
from scarfinder.certify.theorem import JsonObject, list_terms
from scarfinder.errors import quote_value
from scarfinder.model.claim_tensors import has_choice
from scarfinder.model.operators import Word
from scarfinder.model.scalars import format_scalar
from scarfinder.model.syntax import format_word

type FailureKind = Literal["eigenvalue", "constraint", "disorder", "zero"]


@dataclass(frozen=True)
class Counterexample:
    """The shortest length at which a claim fails, and how.

    Attributes:
        kind: One of:
            "eigenvalue": `residual` is the amplitude of (ΠHΠ - E)ψ on `configuration`.
            "constraint": `configuration` is forbidden, and `residual` is its amplitude in ψ.
            "disorder": `residual` is the amplitude that the disorder `term` at j = `site` gives, acting on ψ.
            "zero": ψ = 0, so there is no configuration to show.
        residual: An exact nonzero number, or a formula in the claim's symbols that is not zero at `values`.
        choices: For a claim with choices, the sequence whose state is ψ.
    """

    kind: FailureKind
    length: int
    configuration: str | None = None
    residual: str | None = None
    values: dict[str, str] = field(default_factory=dict)
    choices: list[int] | None = None
    term: str | None = None
    site: int | None = None

    def __str__(self) -> str:
        state = "the state" if self.choices is None else f"the state of the choices {self.choices}"
        residual = f"{self.residual}"
        if self.values:
            point = ", ".join(f"{name} = {value}" for name, value in self.values.items())
            residual += f", which is not zero at {point}"
        match self.kind:
            case "zero":
                return f"the state is zero at length {self.length}: every amplitude vanishes"
            case "constraint":
                return (
                    f"{state} is outside the constraint at length {self.length}: "
                    f"the forbidden configuration {self.configuration} has the amplitude {residual}"
                )
            case "disorder":
                return (
                    f"{self.term} at j = {self.site} does not annihilate {state} at length {self.length}: "
                    f"it gives the configuration {self.configuration} the amplitude {residual}"
                )
            case "eigenvalue":
                return (
                    f"{state} is not an eigenstate of the claimed energy at length {self.length}: "
                    f"on the configuration {self.configuration}, (H - E)ψ has the residual {residual}"
                )

    def summary(self) -> JsonObject:
        """Return the fields as `scarfinder prove --json` prints them."""
        return asdict(self)


def confirm_failure(chain: ExactChain, builder: CertificateBuilder, word: Word) -> Counterexample | None:
    """Return the counterexample on a configuration at which the prover found a residual.

    Returns None if no ball shows that the residual is not zero. It may then be a zero that the field does
    not recognise, such as exp(1/(sqrt(2) + 1)) - exp(sqrt(2) - 1).

    Args:
        builder: For the claim of `chain`. The residual is computed in its ring as well as in the field.
        word: The configuration's physical indices.
    """
    claim = chain.claim
    length = len(word)
    level_count = claim.model.levels
    field_evaluator = DirectEvaluator(chain.kernel_chain, length)
    # The automaton lets H act on forbidden configurations too; one with an amplitude is itself the failure.
    kets = [word, *(element.other_word for element in field_evaluator.iter_elements(word))]
    for ket in kets:
        if field_evaluator.is_forbidden(ket) and field_evaluator.compute_amplitude(ket):
            word = ket
            break
    choices = []
    choice_energies = []
    for segment in claim.unroll(length):
        if has_choice(segment.tensor):
            choices.append(word[segment.sites.start] // level_count)
            choice_energies.append(segment.tensor.options[choices[-1]].energy)
    field_residuals = field_evaluator.compute_residuals(word, map(chain.field.convert, choice_energies))
    ring_evaluator = DirectEvaluator(builder.chain, length)
    ring_residuals = ring_evaluator.compute_residuals(word, map(builder.convert, choice_energies))
    with suppress(kernel.VerificationError):
        for assignment in builder.iter_ball_assignments():
            for source, residual in ring_residuals.items():
                if not field_residuals.get(source) or not _is_nonzero(assignment.balls, residual):
                    continue
                kind: FailureKind = "constraint" if field_evaluator.is_forbidden(word) else "eigenvalue"
                term_text = site = None
                if source is not None:
                    term = list_terms(claim)[source.term_index]
                    kind = "disorder"
                    term_text = f"{term.location} = {quote_value(term.text)}"
                    site = source.first_site - term.first
                return Counterexample(
                    kind=kind,
                    length=length,
                    configuration=format_word([index % level_count for index in word], level_count),
                    residual=format_scalar(chain.field.to_sympy(field_residuals[source])),
                    values=assignment.point,
                    choices=choices if claim.has_choices else None,
                    term=term_text,
                    site=site,
                )
    return None


def _is_nonzero(balls: kernel.GeneratorBalls, polynomial: kernel.Polynomial) -> bool:
    """Return whether `balls` prove that `polynomial` is not zero."""
    try:
        balls.require_nonzero(polynomial, "a residual")
    except kernel.VerificationError:
        return False
    return True
