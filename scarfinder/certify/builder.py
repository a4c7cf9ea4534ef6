"""Building a certificate around a witness: its generators, their balls, and its theorem. Not trusted."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from flint import arb, ctx

from scarfinder import kernel
from scarfinder.certify.meaning import AUTOMATIC_NAME, Meaning, get_symbol_name
from scarfinder.certify.theorem import JsonObject
from scarfinder.exact.atoms import Atom
from scarfinder.kernel import GeneratorBalls, VerificationError, require
from scarfinder.model.claim import Claim
from scarfinder.model.scalars import format_scalar

# Generic values for the symbols, on both sides of 0 and 1, where roots change branch.
_SAMPLE_VALUES = [Fraction(text) for text in ("3/7", "11/5", "-5/13", "-17/6", "1/23", "29/2")]
_RADIUS_DIGITS = (4, 16, 64, 256, 1024)  # a ball's radius is 10**-digits; these are tried in order
_MAX_RADIUS_DIGITS = 4000  # within the precision to which `Meaning.check_balls` works
_CENTRE_GUARD_DIGITS = 3


@dataclass(frozen=True)
class GeneratorSpec:
    """A generator base**exponent, as text. In `factor`, "gk" denotes the generator of index k.

    Attributes:
        factor: The coefficients, by increasing power, of the factor of its defining polynomial that it is a
            root of. None means the whole polynomial.
    """

    base: str
    exponent: str
    factor: list[str] | None = None


@dataclass(frozen=True)
class BallAssignment:
    """Balls for all the generators, which the kernel has accepted.

    Attributes:
        sample: The texts of the balls of the generators that depend on symbols, by name.
        point: The texts of the symbols' values at which those balls were computed, by name.
    """

    balls: GeneratorBalls
    sample: dict[str, str]
    point: dict[str, str]


def choose_generator_name(index: int, atom: Atom) -> str:
    """Return the name of the symbol that `atom` equals, or else "g<index>".

    A symbol whose own name has the automatic form, such as g1 or u0, also gets "g<index>".
    """
    name = get_symbol_name(atom)
    return name if name and not AUTOMATIC_NAME.fullmatch(name) else f"g{index}"


class _TimedRing(kernel.Ring):
    """An empty ring that calls `check_deadline` whenever it counts work."""

    def __init__(self, check_deadline: Callable[[], None]) -> None:
        self.check_deadline = check_deadline
        super().__init__([])

    def count_work(self, work: int) -> None:
        self.check_deadline()
        super().count_work(work)


class CertificateBuilder(Meaning):
    """A meaning whose ring gains an inverse generator whenever the text divides by a new polynomial.

    Args:
        specs: The generators other than inverses, each after those on which it depends.
        inverse_hints: As for `Meaning`; in them "gk" denotes the generator of index k.
        check_deadline: Called during arithmetic. It may raise, to abort a long calculation.

    Attributes:
        theorem: The theorem of `claim`, without its "generators" and "discs".
    """

    def __init__(
        self,
        claim: Claim,
        specs: Sequence[GeneratorSpec],
        inverse_hints: Sequence[str],
        check_deadline: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(claim, _TimedRing(check_deadline), [])
        self._generator_entries: list[JsonObject] = []
        values = [{"base": spec.base, "exponent": spec.exponent} for spec in specs]
        atoms = [self.parse_atom(value) for value in values]
        self._names = [choose_generator_name(index, atom) for index, atom in enumerate(atoms)]
        self._values = dict(zip(self._names, values, strict=True))
        self.inverse_hints = [self.substitute_names(text) for text in inverse_hints]
        for name, atom, spec in zip(self._names, atoms, specs, strict=True):
            if atom.base == self.tower_symbol:
                self.ring.tower_symbol = name
            defining_texts = [str(value) for value in self.build_defining_polynomial(atom) or ()]
            texts = defining_texts if spec.factor is None else spec.factor
            relation = [self.substitute_names(text) for text in texts]
            entry: JsonObject = {"name": name}
            if relation:
                require(relation[-1] == "1", "a factor is not monic")
                entry["root"] = relation[:-1]
            self.declare_generator(self._add_generator(entry), atom)
        self.theorem = self.encode_theorem()

    def _add_generator(self, entry: JsonObject) -> int:
        """Append `entry` to the ring and to the theorem's "generators", and return its index."""
        self.ring.add_generator(entry)
        self._generator_entries.append(entry)
        return len(self._generator_entries) - 1

    def add_inverse_generator(self, polynomial: kernel.Polynomial) -> int:
        """Add the generator 1 / `polynomial`, and return its index."""
        return self._add_generator({"name": f"u{len(self.ring.denominators)}", "inverse": str(polynomial)})

    def substitute_names(self, text: Any) -> str:
        """Return the number `text` with each "gk" replaced by the name of generator k."""
        require(isinstance(text, str), "a number is not text")
        if "*" not in text:
            return text
        factors = {f"*g{index}": f"*{name}" for index, name in enumerate(self._names)}
        return re.sub(r"\*\w+", lambda match: factors.get(match[0], match[0]), text)

    @cached_property
    def chain(self) -> kernel.Chain:
        """The theorem, parsed by the kernel."""
        return kernel.Chain(self.ring, self.theorem)

    @cached_property
    def mps(self) -> kernel.SingleSiteMps:
        """The theorem's state in tensors of one site."""
        return kernel.SingleSiteMps(self.chain)

    def _iter_points(self) -> Iterator[dict[str, Fraction]]:
        """Yield {symbol name: value} for a few generic points, at each of which all the values differ."""
        names = self.claim.symbols
        if not names:
            yield {}
            return
        count = len(_SAMPLE_VALUES)
        for stride in (0, 1):
            for start in range(count):
                yield {
                    name: _SAMPLE_VALUES[(start + stride * index) % count] + Fraction(index, 31)
                    for index, name in enumerate(names)
                }

    def _choose_radius_digits(self, digits: int) -> list[int]:
        """Return the digits of each generator's radius, `digits` or more.

        A root is located by its polynomial, so the generators in that need more digits than the root.
        """
        ring = self.ring
        radius_digits = [digits] * len(ring.names)
        for generator in reversed(range(len(ring.names))):
            needed_digits = min(radius_digits[generator] + digits, _MAX_RADIUS_DIGITS)
            for polynomial in ring.relations.get(generator) or [ring.denominators.get(generator, ring.zero)]:
                for dependency in polynomial.get_generators():
                    radius_digits[dependency] = max(radius_digits[dependency], needed_digits)
        return radius_digits

    def _format_balls(self, point: dict[str, Fraction], digits: int) -> tuple[dict[str, str], dict[str, str]]:
        """Return {name: "real imag radius"} for the constants, and for the other generators at `point`."""
        radius_digits = self._choose_radius_digits(digits)
        fixed: dict[str, str] = {}
        sample: dict[str, str] = {}
        with ctx.workprec(256 + 8 * max(radius_digits, default=0)):
            for generator, ball in self.compute_balls(point).items():
                centre_digits = radius_digits[generator] + _CENTRE_GUARD_DIGITS
                if ball.is_finite() and ball.rad() < arb(10) ** -centre_digits:
                    real = _format_decimal(ball.real, centre_digits)
                    imag = _format_decimal(ball.imag, centre_digits)
                    radius = "0." + "1".zfill(radius_digits[generator])
                    texts = sample if self.get_value(generator).free_symbols else fixed
                    texts[self.ring.names[generator]] = f"{real} {imag} {radius}"
        return fixed, sample

    def iter_ball_assignments(self, nonzero_witnesses: Sequence[JsonObject] = ()) -> Iterator[BallAssignment]:
        """Yield ball assignments, the coarsest first, on which the relations and `nonzero_witnesses` verify.

        Raises:
            VerificationError: No assignment verifies. The error is that of the last attempt.
        """
        errors = []
        has_yielded = False
        for digits in _RADIUS_DIGITS:
            for point in self._iter_points():
                fixed, sample = self._format_balls(point, digits)
                point_texts = {name: str(value) for name, value in point.items()}
                step = "numbers"
                try:
                    balls = GeneratorBalls(self.ring, fixed, sample)
                    self.check_balls(balls, sample, point_texts)
                    step = "nonzero"
                    for witness in nonzero_witnesses:
                        kernel.check_nonzero(self.mps, balls, witness)
                except VerificationError as error:
                    error.step = step
                    errors.append(error)
                    continue
                has_yielded = True
                yield BallAssignment(balls, sample, point_texts)
        if not has_yielded:
            raise errors[-1]

    def confirm_relations(self) -> None:
        """Raise VerificationError unless the generators obey their relations, which makes zeros exact."""
        next(self.iter_ball_assignments())

    def build_proof(self, witness: JsonObject, nonzero_witnesses: Sequence[JsonObject]) -> JsonObject:
        """Return a certificate's "excluded", "meaning", "theorem" and "witness".

        Args:
            witness: The certificate's witness, without its "sample".
            nonzero_witnesses: The witnesses of ψ ≠ 0 that must verify on the chosen balls. They determine
                "excluded".
        """
        assignment = next(self.iter_ball_assignments(nonzero_witnesses))
        excluded = map(format_scalar, self.list_exclusions(assignment.balls))
        return {
            "excluded": sorted(excluded, key=lambda text: (len(text), text)),
            "meaning": {"values": self._values, "inverses": self.inverse_hints, "point": assignment.point},
            "theorem": {
                "generators": self._generator_entries,
                "discs": assignment.balls.fixed,
                **self.theorem,
            },
            "witness": {"sample": assignment.sample, **witness},
        }


def _format_decimal(value: arb, decimals: int) -> str:
    """Return the midpoint of `value` rounded to `decimals` digits after the point, without trailing zeros."""
    scaled_text = str((value.mid() * 10**decimals + 0.5).mid().floor().unique_fmpz())
    sign = "-" if scaled_text.startswith("-") else ""
    digits = scaled_text.lstrip("-").zfill(decimals + 1)
    return f"{sign}{digits[:-decimals]}.{digits[-decimals:]}".rstrip("0").rstrip(".")
