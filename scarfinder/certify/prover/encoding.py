"""The prover's witnesses, and the encoding of its field and numbers for a certificate.

Each struct has the keys of the certificate's JSON as its fields, in the file's order, with numbers and words
as text. docs/certificates.md explains the arguments that they support.
"""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct, field

from scarfinder.certify.builder import CertificateBuilder, GeneratorSpec, choose_generator_name
from scarfinder.certify.prover.chain import ExactChain
from scarfinder.certify.theorem import JsonObject
from scarfinder.exact.extension import Polynomial, Scalar
from scarfinder.exact.field import Field
from scarfinder.model.scalars import format_scalar

# For each edge that leaves a basis vector: "new", or {basis index: weight} with an optional "scale".
type SpanRule = dict[str, Literal["new"] | dict[str, str]]


class DirectWitness(Struct, tag_field="method", tag="direct"):
    """Asks the kernel to check every configuration of `length` sites."""

    length: int


class TelescopingWitness(Struct, tag_field="method", tag="telescoping", kw_only=True, omit_defaults=True):
    """A local identity for the chains of `length` sites or more; see `kernel.check_telescoping`.

    Attributes:
        twisted: Whether a fermion that crosses the ring's boundary bond takes the sign -1.
        window: The number of tensors in a window.
        margins: For each term, how many sites before it lies the site that assigns it to a window.
        currents: `scale` times B, as {subwindow label: {word: {"row,column": number}}}.
    """

    twisted: bool = False
    length: int
    window: int
    margins: list[int]
    scale: str
    currents: dict[str, dict[str, dict[str, str]]] = field(name="B")


class SpanWitness(Struct, tag_field="method", tag="span"):
    """A closed span for the chains of `cells` cells or more, with a rule for each of its basis `vectors`."""

    cells: int
    vectors: list[SpanRule]


type EigenstateWitness = DirectWitness | TelescopingWitness | SpanWitness


class PrimitiveCell(Struct):
    """An encoded tensor A and a number such that the claim's cell is `factor` A...A."""

    tensor: JsonObject
    factor: str


class EigenstateProof(Struct, kw_only=True, omit_defaults=True):
    """Witnesses of the eigenvalue equation at all lengths, for the cell of `root` if that is given."""

    root: PrimitiveCell | None = None
    eigenstate: Sequence[EigenstateWitness]


class OverlapWitness(Struct, omit_defaults=True):
    """Test states whose overlaps with ψ are never zero; see `kernel.OverlapSequence`.

    It has `differences` and `ratio`; or `recurrence` and `growth`; or an empty `loop` and neither.
    """

    before: str
    loop: dict[str, str]
    after: str
    skip: int
    differences: list[str] | None = None
    ratio: str | None = None
    recurrence: list[str] | None = None
    growth: str | None = None


def encode_numbers(number_field: Field, values: Sequence[Scalar]) -> tuple[str, list[str]]:
    """Return the text of a common denominator of `values`, and the text of each value times it."""
    names = [choose_generator_name(index, item.atom) for index, item in enumerate(number_field.generators)]

    def encode_polynomial(polynomial: Polynomial) -> str:
        summands = []
        for exponents, coefficient in reversed(list(polynomial.terms())):
            text = str(coefficient)
            for index, exponent in enumerate(reversed(exponents)):
                if exponent:
                    text += f"*{names[index]}^{exponent}" if exponent > 1 else f"*{names[index]}"
            summands.append(text)
        return " + ".join(summands) or "0"

    denominator, *numerators = map(encode_polynomial, number_field.clear_denominators(values))
    return denominator, numerators


def create_builder(chain: ExactChain) -> CertificateBuilder:
    """Return a builder for the claim of `chain`, with the generators and relations of its field."""
    specs = []
    for generator in chain.field.generators:
        factor = encode_numbers(chain.field, generator.factor)[1] if generator.factor else None
        specs.append(
            GeneratorSpec(format_scalar(generator.atom.base), format_scalar(generator.atom.exponent), factor)
        )
    _, inverse_hints = encode_numbers(chain.field, chain.field.inverses)
    return CertificateBuilder(chain.claim, specs, inverse_hints, chain.deadline.check)
