"""The values of a theorem's generators, which tie the kernel's data to the text of the model and the claim.

The kernel's theorem holds for any generators that obey their relations and lie in their balls. Here each
generator is given one value, a principal power such as 2**(1/2) or exp(beta). Those values must obey the
relations and lie in the balls, and with them each scalar of the text must be the number in the data. A
generator's name must agree with its value too, since a reader compares it with the model's parameters.
"""

import itertools
import math
import operator
import re
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import sympy as sp
from flint import acb, ctx, fmpq

from scarfinder.certify.theorem import JsonObject, encode_theorem
from scarfinder.exact.atoms import Atom, Formula, Tree, expand_scalar, rewrite_as_atoms
from scarfinder.exact.balls import evaluate_ball, iter_precisions
from scarfinder.kernel import (
    GeneratorBalls,
    Polynomial,
    Ring,
    VerificationError,
    bound_modulus,
    pack_monomial,
    parse_rational,
    require,
    require_keys,
    require_type,
    unpack_monomial,
)
from scarfinder.model.claim import Claim
from scarfinder.model.scalars import format_scalar, parse_scalar

AUTOMATIC_NAME = re.compile(r"[gu]\d+")  # of a generator that is no symbol; u is for inverses
_MAX_ROOT_DEGREE = 256
_MAX_EXPONENT = 100_000
# A nonzero condition with more terms, or a higher degree, is excluded without being factored.
_MAX_FACTORED_TERMS = 200
_MAX_FACTORED_DEGREE = 40


class Meaning:
    """The value of each generator of `ring`, and the conversion of the text's scalars to its polynomials.

    Args:
        claim: The text, with all the symbols that it lists.
        ring: The theorem's ring. Call `declare_generator` for each of its generators but the inverses.
        inverse_hints: Texts of numbers that may be the inverse of one by which the text divides.

    Attributes:
        atoms: {generator index: its value}, for the declared generators.
    """

    def __init__(self, claim: Claim, ring: Ring, inverse_hints: Any) -> None:
        self.claim = claim
        self.ring = ring
        self.symbols = {name: sp.Symbol(name) for name in claim.symbols}
        self.tower_symbol = None
        if claim.tower:
            self.tower_symbol = self.symbols[claim.tower.symbol] = sp.Symbol(claim.tower.symbol)
        self.atoms: dict[int, Atom] = {}
        hints = require_type(inverse_hints, list, "inverses")
        self.inverse_hints = [require_type(text, str, "an inverse") for text in hints]
        # For each root, the terms of (its defining polynomial / its relation), which must not sum to zero.
        self._cofactors: list[dict[int, Fraction]] = []
        self._dependencies: dict[int, set[int]] = {}  # the generators in each one's base and exponent
        self._converted: dict[sp.Expr, Polynomial] = {}

    def parse_atom(self, entry: Any) -> Atom:
        """Return the power that `entry`, one of the certificate's "values", gives as base and exponent."""
        require_keys(entry, "base exponent")
        base = expand_scalar(parse_scalar(entry["base"], self.symbols))
        exponent = expand_scalar(parse_scalar(entry["exponent"], self.symbols))
        multiple, unit = exponent.as_coeff_Mul(rational=True)
        require(multiple > 0, "a generator's exponent must have a positive coefficient")
        return Atom(base, unit, multiple)

    def build_defining_polynomial(self, atom: Atom) -> list[Polynomial] | None:
        """Return a monic polynomial over the generators so far that has `atom` as a root.

        Its coefficients are by increasing power. Returns None if `atom` is a free variable.
        """
        self.convert(atom.unit)  # what the exponent divides by must not be zero
        if not atom.is_algebraic:
            if atom.unit != 1 and atom.base is not sp.E:
                self.invert(self.convert(atom.base))  # nor may the base of a power
            return None
        if isinstance(atom.base, sp.CRootOf) and atom.multiple == 1:
            return [self.convert(value) for value in reversed(atom.base.poly.monic().all_coeffs())]
        degree = atom.multiple.q
        require(atom.multiple.p == 1 and degree <= _MAX_ROOT_DEGREE, "a root's exponent is not 1/n")
        return [-self.convert(atom.base), *[self.ring.zero] * (degree - 1), self.ring.one]

    def declare_generator(self, generator: int, atom: Atom) -> None:
        """Record `atom` as the value of the generator of index `generator`. Call this in order of index.

        Raises:
            VerificationError: The generator's relation, or its dependence on the tower's symbol, does not fit
                `atom`.
        """
        ring = self.ring
        defining_polynomial = self.build_defining_polynomial(atom)
        require(
            (defining_polynomial is not None) == (generator in ring.relations),
            "just the algebraic generators have a polynomial",
        )
        has_tower_symbol = self.tower_symbol in atom.value.free_symbols
        is_tower_symbol = atom == Atom(self.tower_symbol, sp.S.One, sp.S.One)
        require(
            has_tower_symbol == is_tower_symbol == (generator in ring.derivatives),
            "a tower's entries must be rational in its symbol",
        )
        dependencies = self.convert(atom.unit).get_generators()
        is_primitive = atom.unit == 1 and (atom.multiple == 1 or not atom.is_algebraic)
        if not is_primitive and atom.base is not sp.E:
            dependencies |= self.convert(atom.base).get_generators()
        self._dependencies[generator] = dependencies
        if defining_polynomial is not None:
            self._cofactors.append(self._divide_by_relation(defining_polynomial, generator))
        self.atoms[generator] = atom

    def _divide_by_relation(self, dividend: list[Polynomial], generator: int) -> dict[int, Fraction]:
        """Return the terms of the exact quotient of the polynomial `dividend` by the generator's relation.

        The quotient is left unreduced, because the relation may not be used to justify itself.
        """
        relation = self.ring.relations[generator]
        remainder = list(dividend)
        quotient = {}
        for shift in reversed(range(len(dividend) - len(relation))):
            leading = remainder.pop()
            for monomial, value in leading.terms.items():
                quotient[monomial + pack_monomial(generator, shift)] = value
            for power, coefficient in enumerate(relation):
                remainder[shift + power] += -leading * coefficient
        require(not any(remainder), "a generator's polynomial does not divide that of its value")
        return quotient

    def convert(self, scalar: sp.Expr) -> Polynomial:
        """Return the polynomial that equals `scalar`. Raises VerificationError if a generator is missing."""
        if scalar not in self._converted:
            self._converted[scalar] = self._evaluate_tree(rewrite_as_atoms(scalar))
        return self._converted[scalar]

    def _evaluate_tree(self, tree: Tree) -> Polynomial:
        """Return the polynomial that equals `tree`. Raises VerificationError if a generator is missing."""
        if isinstance(tree, Formula):
            operation = operator.add if tree.is_sum else operator.mul
            base = reduce(operation, map(self._evaluate_tree, tree.operands))
            return self._raise_to_power(base, tree.exponent)
        if not isinstance(tree, Atom):
            return self.ring.create_polynomial([(0, tree.p)], tree.q)
        if tree.is_integer_power:
            return self._raise_to_power(self.convert(tree.base), int(tree.multiple))
        for generator, atom in self.atoms.items():
            exponent = tree.find_exponent_over(atom, _MAX_EXPONENT)
            if exponent is not None:
                return self._raise_to_power(self._get_generator(generator), exponent)
        raise VerificationError(
            f"no generator gives the powers of {str(tree.base)[:60]} that the statement has"
        )

    def _get_generator(self, index: int) -> Polynomial:
        return self.ring.parse(f"1*{self.ring.names[index]}")

    def _raise_to_power(self, base: Polynomial, exponent: int) -> Polynomial:
        return base**exponent if exponent >= 0 else self.invert(base) ** -exponent

    def invert(self, polynomial: Polynomial) -> Polynomial:
        """Return 1 / `polynomial` as a rational, a checked entry of `inverse_hints`, or an inverse generator.

        If there is none, `add_inverse_generator` is called.
        """
        ring = self.ring
        if polynomial.terms.keys() == {0}:
            return ring.sum_terms([(0, 1 / Fraction(polynomial.terms[0]))])
        # A hint may not depend on a relation that is not yet checked.
        declared_names = {ring.names[generator] for generator in self.atoms}
        for text in self.inverse_hints:
            is_usable = set(re.findall(r"\*(\w+)", text)) <= declared_names
            if is_usable and not polynomial * ring.parse(text) - ring.one:
                return ring.parse(text)
        for generator, denominator in ring.denominators.items():
            if denominator.terms == polynomial.terms:
                return self._get_generator(generator)
        return self._get_generator(self.add_inverse_generator(polynomial))

    def add_inverse_generator(self, polynomial: Polynomial) -> int:
        """Raise VerificationError. `CertificateBuilder` instead adds the generator 1 / `polynomial`."""
        raise VerificationError(f"no generator is the inverse of {str(polynomial)[:60]}")

    def encode_scalar(self, scalar: sp.Expr) -> str:
        """Return `scalar` as the text of a number in the theorem."""
        return str(self.convert(scalar))

    def encode_theorem(self) -> JsonObject:
        """Return the theorem that the text means, without its "generators" and "discs"."""
        theorem = encode_theorem(self.claim, cache(self.encode_scalar))
        if self.claim.tower:
            theorem["tower"] = self.ring.tower_symbol
        return theorem

    def get_value(self, generator: int) -> sp.Expr:
        """Return the value of the generator of that index."""
        if generator in self.ring.denominators:
            return 1 / self.to_sympy(self.ring.denominators[generator])
        return self.atoms[generator].value

    def to_sympy(self, polynomial: Polynomial) -> sp.Expr:
        """Return the value of `polynomial`."""
        summands = []
        for monomial, coefficient in polynomial.terms.items():
            powers = [
                self.get_value(generator) ** exponent for generator, exponent in unpack_monomial(monomial)
            ]
            summands.append(sp.Mul(sp.Rational(coefficient), *powers))
        return sp.Add(*summands)

    def compute_balls(self, point: Mapping[str, Fraction]) -> dict[int, acb]:
        """Return {generator index: a ball around its value} at the working precision.

        A power whose base may lie on either side of the branch cut is left out, and so is all that depends
        on it or on the tower's symbol.

        Args:
            point: The values of the symbols, by name.
        """
        ring = self.ring
        symbol_balls = {self.symbols[name]: _to_ball(value) for name, value in point.items()}
        balls: dict[int, acb] = {}
        for generator in range(len(ring.names)):
            if generator in ring.derivatives:
                continue
            if generator in ring.denominators:
                if ring.denominators[generator].get_generators() <= balls.keys():
                    balls[generator] = 1 / _evaluate_polynomial(ring.denominators[generator], balls)
                continue
            atom = self.atoms[generator]
            if self._dependencies[generator] - balls.keys() or atom.value.free_symbols - symbol_balls.keys():
                continue
            base = evaluate_ball(atom.base, symbol_balls)
            straddles_cut = base.real < 0 and 0 in base.imag and not base.imag.is_zero()
            if atom.exponent.is_Integer:
                balls[generator] = base ** int(atom.exponent)
            elif not straddles_cut:
                balls[generator] = base ** evaluate_ball(atom.exponent, symbol_balls)
        return balls

    def check_balls(self, balls: GeneratorBalls, sample: dict[str, str], point_texts: Any) -> None:
        """Check that each generator's value lies in its ball, and is a root of its relation.

        Args:
            balls: The result of `kernel.check`, with the theorem's balls for the constants.
            sample: The witness's balls for the other generators.
            point_texts: The certificate's "point": the symbols' values at which `sample` is checked.
        """
        names = self.ring.names
        require_keys(point_texts, "", self.symbols)
        point = {name: parse_rational(text) for name, text in point_texts.items()}
        ball_texts = balls.fixed | sample
        unconfirmed = {
            index: ball_texts[name].split() for index, name in enumerate(names) if name in ball_texts
        }
        for generator in unconfirmed:
            if names[generator] in balls.fixed:
                require(not self.get_value(generator).free_symbols, "a ball confines a symbol")
        for bits in iter_precisions():
            if not unconfirmed:
                break
            with ctx.workprec(bits):
                values = self.compute_balls(point)
                for generator in values.keys() & unconfirmed.keys():
                    real, imag, radius = (_to_ball(parse_rational(text)) for text in unconfirmed[generator])
                    if abs(values[generator] - real - imag * acb(0, 1)) <= radius.real:
                        del unconfirmed[generator]
        require(not unconfirmed, "a generator's value is not shown to lie in its ball")
        for cofactor in self._cofactors:
            used_names = {names[index] for monomial in cofactor for index, _ in unpack_monomial(monomial)}
            is_nonzero = used_names <= balls.fixed.keys() and bound_modulus(balls.evaluate(cofactor))[0] > 0
            require(is_nonzero, "a generator is not shown to be the root that is meant")

    def list_exclusions(self, balls: GeneratorBalls) -> list[sp.Expr]:
        """Return the factors of `balls.nonzero_conditions` that depend on symbols, without duplicates."""
        factors = []
        for condition in balls.nonzero_conditions.values():
            factors += [factor for factor in self._iter_factors(condition) if factor.free_symbols]
        return list(dict.fromkeys(factors))

    def _iter_factors(self, polynomial: Polynomial) -> Iterator[sp.Expr]:
        """Yield expressions of which one is zero wherever `polynomial` is: its factors over the rationals."""
        generators = sorted(polynomial.get_generators())
        exponent_rows = []
        for monomial in polynomial.terms:
            exponents = dict(unpack_monomial(monomial))
            exponent_rows.append([exponents.get(generator, 0) for generator in generators])
        min_exponents = [min(column) for column in zip(*exponent_rows, strict=True)]
        for generator, exponent in zip(generators, min_exponents, strict=True):
            if exponent and self.atoms[generator].unit == 1:  # an exponential is never zero
                yield self.atoms[generator].base
        terms = {
            tuple(map(operator.sub, row, min_exponents, strict=True)): sp.Rational(coefficient)
            for row, coefficient in zip(exponent_rows, polynomial.terms.values(), strict=True)
        }
        sympy_ring, *_ = sp.ring([f"g{generator}" for generator in generators], sp.QQ)
        primitive = sympy_ring(terms)
        factors = [primitive]
        if len(primitive) <= _MAX_FACTORED_TERMS and sum(primitive.degrees()) <= _MAX_FACTORED_DEGREE:
            factors = [factor for factor, _ in primitive.factor_list()[1]]
        for factor in factors:
            yield factor.as_expr(*map(self.get_value, generators))

    def check_excluded(self, balls: GeneratorBalls, excluded_texts: Any) -> list[sp.Expr]:
        """Parse and return `excluded_texts`, a certificate's "excluded".

        Raises:
            VerificationError: They are not exactly `list_exclusions(balls)`. One more entry, such as 0, could
                exclude every value of the symbols.
        """
        needed = {expand_scalar(value) for value in self.list_exclusions(balls)}
        excluded = [
            parse_scalar(text, self.symbols) for text in require_type(excluded_texts, list, "excluded")
        ]
        stated = set(map(expand_scalar, excluded))
        if missing := needed - stated:
            text = format_scalar(missing.pop())[:200]
            raise VerificationError(f"the proof needs {text} to be nonzero, and does not say so")
        require(stated <= needed, "a value is excluded that need not be")
        return excluded


def _to_ball(rational: Fraction) -> acb:
    return acb(fmpq(rational.numerator, rational.denominator))


def _evaluate_polynomial(polynomial: Polynomial, balls: Mapping[int, acb]) -> acb:
    """Return `polynomial` at `balls`, which has a ball for each of its generators' indices."""
    total = acb(0)
    for monomial, coefficient in polynomial.terms.items():
        powers = (balls[generator] ** exponent for generator, exponent in unpack_monomial(monomial))
        total += math.prod(powers, start=_to_ball(coefficient))
    return total


def parse_meaning(claim: Claim, ring: Ring, data: Any) -> Meaning:
    """Return the meaning that `data`, a certificate's "meaning", gives to the generators of `ring`."""
    require_keys(data, "values inverses point")
    meaning = Meaning(claim, ring, data["inverses"])
    names = {index: name for index, name in enumerate(ring.names) if index not in ring.denominators}
    require_keys(data["values"], " ".join(names.values()))
    for generator, name in names.items():
        meaning.declare_generator(generator, meaning.parse_atom(data["values"][name]))
    return meaning


def get_symbol_name(atom: Atom | None) -> str | None:
    """Return the name of the symbol that `atom` equals, or None if it is any other value."""
    if atom is not None and atom.base.is_Symbol and atom.unit == atom.multiple == 1:
        return atom.base.name
    return None


def get_reserved_names(claim: Claim) -> set[str]:
    """Return the names of the symbols of `claim`, of its tower's symbol, and of its model's parameters."""
    tower_symbols = [claim.tower.symbol] if claim.tower else []
    return {*claim.symbols, *claim.model.parameters, *tower_symbols}


def find_generator_renames(meaning: Meaning) -> dict[str, str]:
    """Return {old name: new name} such that a generator has a symbol's name exactly if it is that symbol.

    Only the automatic names g0, g1, ... and u0, u1, ... are replaced, since a model may use those too.

    Raises:
        VerificationError: A generator with any other name is not the symbol of that name, or two generators
            are the same symbol.
    """
    names, reserved_names = meaning.ring.names, get_reserved_names(meaning.claim)
    candidates = (f"g{index}" for index in itertools.count())
    unused_names = (name for name in candidates if name not in reserved_names and name not in names)
    renames: dict[str, str] = {}
    symbol_names: set[str] = set()
    for index, name in enumerate(names):
        symbol_name = get_symbol_name(meaning.atoms.get(index))
        if symbol_name is not None:
            require(symbol_name not in symbol_names, f"two generators equal the symbol {symbol_name}")
            symbol_names.add(symbol_name)
        if name != symbol_name:
            if not AUTOMATIC_NAME.fullmatch(name):
                value = str(meaning.get_value(index))[:60]
                raise VerificationError(f"the generator named {name} has the value {value}, and not {name}")
            if symbol_name is not None or name in reserved_names:
                renames[name] = symbol_name or next(unused_names)
    return renames


def rename_generators(data: JsonObject, renames: Mapping[str, str]) -> JsonObject:
    """Return a copy of the certificate `data` with the generators renamed, all at once, by `renames`."""

    def rename_in_numbers(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: rename_in_numbers(item) for key, item in value.items()}
        if isinstance(value, list):
            return [rename_in_numbers(item) for item in value]
        if isinstance(value, str):
            return re.sub(r"(?<=\*)\w+", lambda match: renames.get(match[0], match[0]), value)
        return value

    def rename_keys(table: JsonObject) -> JsonObject:
        return {renames.get(name, name): value for name, value in table.items()}

    theorem, witness = rename_in_numbers(data["theorem"]), rename_in_numbers(data["witness"])
    for generator in theorem["generators"]:
        generator["name"] = renames.get(generator["name"], generator["name"])
    if "tower" in theorem:
        theorem["tower"] = renames.get(theorem["tower"], theorem["tower"])
    theorem["discs"] = rename_keys(theorem["discs"])
    witness["sample"] = rename_keys(witness["sample"])
    meaning = data["meaning"] | {
        "values": rename_keys(data["meaning"]["values"]),
        "inverses": rename_in_numbers(data["meaning"]["inverses"]),
    }
    return data | {"meaning": meaning, "theorem": theorem, "witness": witness}
