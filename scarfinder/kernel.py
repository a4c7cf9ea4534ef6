"""The proof checker: it decides whether a certificate's witness proves its theorem, and prints the theorem.

The theorem is explicit data: the matrix elements of H, the matrices of ψ, an energy and the lengths. The
witness supplies auxiliary values. The kernel only multiplies, adds and compares; it solves nothing.

Conventions:
    Π projects on the configurations that have no forbidden pattern.
    A physical index is a site's level, plus `levels` times the choice on a tensor's first site.
    A word is a tuple of physical indices, one for each of some neighbouring sites.
    A tensor is a sparse table {(row, word, column): number} without its zeros.
    The boundary bond of a ring joins its last site to its first.
    A ring is twisted if a fermion that crosses its boundary bond takes the sign -1.
    A generator is a symbol, a root or an inverse. Numbers are polynomials in the generators.
    The `require_` and `check_` functions, and the parsers, raise VerificationError on failure.

This file is exported as a standalone checker, so it uses the standard library alone and runs on Python 3.9.
docs/certificates.md gives the soundness argument, in sections numbered as those below.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

MAX_TABLE_ENTRIES = 1_000_000
MAX_WORK = 50_000_000  # products of two terms, weighted by their size
MAX_WINDOW_SIZE = 48  # tensors
MAX_RECURRENCE_ORDER = 128
EXPONENT_BITS = 40  # of each generator's field in a packed monomial
CACHE_SIZE = 4096

Word = tuple[Any, ...]
Table = dict[Any, Any]
Products = Iterable[tuple[Any, Any, Any]]  # (key, factor, factor): a table before its products are summed


class Progression(NamedTuple):
    """The lengths first, first + step, ...; a step of 0 means the one length `first`."""

    first: int
    step: int

    def contains(self, length: int) -> bool:
        if self.step == 0:
            return length == self.first
        return length >= self.first and (length - self.first) % self.step == 0


# 1. Parsing untrusted data


class VerificationError(Exception):
    """A check has failed. The message is the reason, and `step` names the stage of the verification."""

    step = "statement"


def require(condition: object, reason: str) -> None:
    """Raise VerificationError(reason) unless `condition` is true."""
    if not condition:
        raise VerificationError(reason)


def require_type(value: Any, expected_type: type, description: str) -> Any:
    """Return `value` if its type is exactly `expected_type`, so that a bool is no int."""
    require(type(value) is expected_type, f"{description} is not of the type {expected_type.__name__}")
    return value


def require_keys(value: Any, required: str, optional: Iterable[str] = ()) -> Table:
    """Return `value` if it is a dict with the space-separated keys `required`, and any of `optional`."""
    keys = set(require_type(value, dict, f"the table of {required or 'names'}"))
    required_keys = set(required.split())
    missing_keys = required_keys - keys
    require(not missing_keys, f"the key {min(missing_keys, default='')!r} is missing")
    unknown_keys = keys - required_keys - set(optional)
    require(not unknown_keys, f"unknown key {min(unknown_keys, default='')!r:.60}")
    return value


def require_int(value: Any, description: str, minimum: int = 0, maximum: int = 100_000) -> int:
    """Return `value` if it is an int from `minimum` to `maximum` inclusive."""
    require_type(value, int, description)
    require(minimum <= value <= maximum, f"{description} is not from {minimum} to {maximum}")
    return value


def require_match(pattern: str, text: Any, description: str, max_length: int = 200_000) -> Any:
    """Return the match of the regular expression `pattern` with the whole of the string `text`."""
    match = None
    if type(text) is str and len(text) <= max_length:
        match = re.fullmatch(pattern, text)
    if match is None:
        raise VerificationError(f"{text!r:.40} is not {description}")
    return match


def parse_rational(text: Any) -> Any:
    """Return the value of text such as "-3", "1.25" or "2/7": an int for the first form, else a Fraction."""
    match = require_match(r"(-?[0-9]+(?:\.[0-9]+)?)(?:/([1-9][0-9]*))?", text, "a fraction", 20_000)
    decimal_text, divisor_text = match.groups()
    # Decimal has no limit on the digits that it converts, whereas int has.
    numerator, denominator = Decimal(decimal_text).as_integer_ratio()
    if divisor_text is None and "." not in decimal_text:
        return numerator
    return Fraction(numerator, denominator * int(Decimal(divisor_text or 1)))


def parse_word(text: Any, site_count: int | None = None, wildcard: str = "") -> Word:
    """Return the word in `text`, which has a digit for each site, or a longer number in brackets.

    Args:
        text: For example "01(12)".
        site_count: The required number of sites, or None for any.
        wildcard: A character that is allowed at any site, and is parsed as None.
    """
    site_pattern = rf"[0-9{wildcard}]|\([1-9][0-9]{{1,4}}\)"
    require_match(f"(?:{site_pattern})*", text, "a word")
    tokens = re.findall(site_pattern, text)
    require(site_count in (None, len(tokens)), f"the word {text[:40]!r} does not have {site_count} sites")
    return tuple(None if token == wildcard else int(token.strip("()")) for token in tokens)


def parse_tensor(ring: Any, data: Any, site_count: int) -> Table:
    """Return the tensor on `site_count` sites that `data` gives as {word: {"row,column": number}}."""
    tensor = {}
    for word_text, matrix in require_type(data, dict, "a tensor").items():
        word = parse_word(word_text, site_count)
        for index_text, value_text in require_type(matrix, dict, "a matrix").items():
            match = require_match("(0|[1-9][0-9]{0,3}),(0|[1-9][0-9]{0,3})", index_text, "a matrix index")
            tensor[int(match[1]), word, int(match[2])] = ring.parse(value_text)
    return {key: value for key, value in tensor.items() if value}


# 2. Numbers: polynomials in generators. Only their stated relations are used, so a zero here is a true zero.


def pack_monomial(generator: int, exponent: int = 1) -> int:
    """Return generator**exponent as an int with a bit field for each generator; products are then sums."""
    return exponent << EXPONENT_BITS * generator


def unpack_monomial(monomial: int) -> Iterator[tuple[int, int]]:
    """Yield (generator index, exponent) for each factor of a packed monomial, the last generator first."""
    while monomial:
        generator = (monomial.bit_length() - 1) // EXPONENT_BITS
        exponent, monomial = divmod(monomial, pack_monomial(generator))
        yield generator, exponent


class Polynomial:
    """An immutable element of a `Ring`, made by `Ring.create_polynomial`.

    Attributes:
        numerators: Sorted (packed monomial, integer coefficient) pairs.
        denominator: The common denominator of the coefficients, a positive integer.
        cost: The work that one operation on a coefficient counts for.
    """

    def __init__(self, ring: Ring, numerators: tuple[tuple[int, int], ...], denominator: int) -> None:
        self.ring = ring
        self.numerators = numerators
        self.denominator = denominator
        largest = max([denominator] + [abs(coefficient) for _, coefficient in numerators])
        self.cost = 1 + (largest.bit_length() // 256) ** 2

    @cached_property
    def terms(self) -> Table:
        """{packed monomial: rational coefficient}."""
        if self.denominator == 1:
            return dict(self.numerators)
        return {monomial: Fraction(numerator, self.denominator) for monomial, numerator in self.numerators}

    def __add__(self, other: Polynomial) -> Polynomial:
        return self.ring.add(self, other)

    def __neg__(self) -> Polynomial:
        return self.ring.multiply(self, self.ring.minus_one)

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + -other

    def __mul__(self, other: Polynomial) -> Polynomial:
        return self.ring.multiply(self, other)

    def __pow__(self, exponent: int) -> Polynomial:
        if exponent == 0:
            return self.ring.one
        if exponent == 1:
            return self
        return (self * self) ** (exponent // 2) * self ** (exponent % 2)

    def __bool__(self) -> bool:
        """False proves that the value is zero. True proves nothing: see `GeneratorBalls.require_nonzero`."""
        return bool(self.clear_denominators().numerators)

    def __str__(self) -> str:
        """Return the text that `Ring.parse` reads."""
        summands = []
        for monomial, coefficient in self.terms.items():
            text = f"{Decimal(coefficient.numerator):f}"
            if coefficient.denominator > 1:
                text += f"/{Decimal(coefficient.denominator):f}"
            for generator, exponent in sorted(unpack_monomial(monomial)):
                text += f"*{self.ring.names[generator]}"
                if exponent > 1:
                    text += f"^{exponent}"
            summands.append(text)
        return " + ".join(summands) or "0"

    def get_generators(self) -> set[int]:
        """Return the indices of the generators that occur."""
        return {generator for monomial, _ in self.numerators for generator, _ in unpack_monomial(monomial)}

    def split_by_exponent(self, generator: int) -> dict[int, Polynomial]:
        """Return {n: the coefficient of generator**n} for each n that occurs."""
        groups = defaultdict(list)
        for monomial, coefficient in self.numerators:
            exponent = (monomial >> EXPONENT_BITS * generator) % 2**EXPONENT_BITS
            groups[exponent].append((monomial - pack_monomial(generator, exponent), coefficient))
        return {n: self.ring.create_polynomial(group, self.denominator) for n, group in groups.items()}

    def clear_denominators(self) -> Polynomial:
        """Return this polynomial times powers of `ring.denominators`, so that it has no inverse generator."""
        ring = self.ring
        result = self
        while ring.denominators:
            inverses = result.get_generators() & ring.denominators.keys()
            if not inverses:
                break
            inverse = max(inverses)
            coefficients = result.split_by_exponent(inverse)
            result = ring.zero
            for exponent in range(min(coefficients), max(coefficients) + 1):
                result = result * ring.denominators[inverse] + coefficients.get(exponent, ring.zero)
        return result


class Ring:
    """Polynomials with rational coefficients in a list of generators, modulo the generators' relations.

    A generator is free, a root of a monic polynomial over earlier ones, or the inverse of a polynomial in
    earlier ones.

    Args:
        generators: The theorem's list of {"name"}, {"name", "root"} and {"name", "inverse"}.
        tower_symbol: The name of the free generator w in which a tower is a power series, if there is one.

    Attributes:
        names: The generators' names, by index.
        relations: For each root g, the list c with c[0] + c[1] g + ... + g**len(c) = 0.
        denominators: For each inverse g, the polynomial 1/g.
        derivatives: For each generator g that depends on w, w dg/dw.
        work: The work counted so far, which MAX_WORK limits.
    """

    def __init__(self, generators: Any, tower_symbol: Any = None) -> None:
        self.work = 0
        self.tower_symbol = tower_symbol
        self.names: list[str] = []
        self.relations: dict[int, list[Polynomial]] = {}
        self.denominators: dict[int, Polynomial] = {}
        self.derivatives: dict[int, Polynomial] = {}
        # Equal polynomials are mostly one object, so the other caches can compare them by identity.
        self._intern = lru_cache(CACHE_SIZE)(Polynomial)
        self.add = lru_cache(CACHE_SIZE)(self._add)
        self.multiply = lru_cache(CACHE_SIZE)(self._multiply)
        self._reduce_cached = lru_cache(CACHE_SIZE)(self._reduce_monomial)
        self._parse_cached = lru_cache(CACHE_SIZE)(self._parse_text)
        self.zero = self.create_polynomial([(0, 0)])
        self.one = self.create_polynomial([(0, 1)])
        self.minus_one = self.create_polynomial([(0, -1)])
        for generator in require_type(generators, list, "the list of generators"):
            self.add_generator(generator)

    def add_generator(self, data: Any) -> None:
        """Append the generator that `data`, an entry of the theorem's "generators", describes."""
        require_keys(data, "name", ["root", "inverse"])
        index = require_int(len(self.names), "the number of generators", 0, 600)
        name = data["name"]
        require_match(r"[^\W\d]\w{0,63}", name, "a name")
        require(name != "L" and name not in self.names, f"the generator name {name} is already in use")
        require(len(data) < 3, f"the generator {name} is both a root and an inverse")
        generator = Polynomial(self, ((pack_monomial(index), 1),), 1)
        if "root" in data:
            texts = require_type(data["root"], list, "a polynomial")
            self.relations[index] = [self.parse_constant(text) for text in texts]
            require_int(len(texts), "a degree", 1, 256)
        elif "inverse" in data:
            denominator = self.parse(data["inverse"])
            self.denominators[index] = denominator
            if denominator.get_generators() & self.derivatives.keys():
                self.derivatives[index] = -generator * generator * self.differentiate(denominator)
        elif name == self.tower_symbol:
            self.derivatives[index] = generator
        self.names.append(name)

    def parse(self, text: Any) -> Polynomial:
        """Return the value of text such as "1 + -3/2*a*b^2"."""
        return self._parse_cached(require_type(text, str, "a number"))

    def parse_constant(self, text: Any) -> Polynomial:
        """Return the value of `text`, which must not depend on the tower's symbol."""
        value = self.parse(text)
        if self.derivatives:
            varying_generators = value.get_generators() & self.derivatives.keys()
            require(not varying_generators, "a constant depends on the tower's symbol")
        return value

    def parse_scale(self, text: Any) -> Polynomial:
        """Return the value of `text`, which must be a nonzero polynomial in free generators alone.

        Such a factor can be cancelled from an equation.
        """
        scale = self.parse(text)
        require(scale.numerators, "a scale is zero")
        bound_generators = {*self.relations, *self.denominators}
        require(not scale.get_generators() & bound_generators, "a scale has a generator that is not free")
        return scale

    def _parse_text(self, text: str) -> Polynomial:
        """Return the value of `text`. This is `parse` without its cache and its type check."""
        require_match(".*", text, "a number")
        terms: Table = defaultdict(int)
        for summand in text.split(" + "):
            coefficient_text, *factor_texts = summand.split("*")
            monomial = 0
            for factor_text in factor_texts:
                match = require_match(r"(\w+)(?:\^([1-9][0-9]{0,4}))?", factor_text, "a power")
                name, exponent = match.groups()
                require(name in self.names, f"{text[:40]!r} has an unknown generator")
                monomial += pack_monomial(self.names.index(name), int(exponent or 1))
            terms[monomial] += parse_rational(coefficient_text)
        return self.sum_terms(terms.items())

    def count_work(self, work: int) -> None:
        """Add `work` steps to the total, and reject the certificate once that exceeds MAX_WORK."""
        self.work += work
        if self.work > MAX_WORK:
            raise VerificationError("the check is past the limit on its work")

    def sum_products(self, *sources: Products) -> Table:
        """Return {key: the sum of first * second} over all (key, first, second), without the zero sums."""
        sums: Table = {}
        for key, first, second in itertools.chain(*sources):
            product = first if second is self.one else self.multiply(first, second)
            sums[key] = self.add(sums[key], product) if key in sums else product
            self.count_work(4 if len(sums) <= MAX_TABLE_ENTRIES else MAX_WORK)
        return {key: total for key, total in sums.items() if total.numerators}

    def compute_dot(self, pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
        """Return the sum of first * second over `pairs`."""
        return self.sum_products((0, first, second) for first, second in pairs).get(0, self.zero)

    def _add(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """Return first + second in normal form. This is `add` without its cache."""
        terms = [(monomial, value * second.denominator) for monomial, value in first.numerators]
        terms += [(monomial, value * first.denominator) for monomial, value in second.numerators]
        return self.create_polynomial(terms, first.denominator * second.denominator, first.cost + second.cost)

    def _multiply(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """Return first * second in normal form. This is `multiply` without its cache."""
        terms = (
            (first_monomial + second_monomial, first_value * second_value)
            for first_monomial, first_value in first.numerators
            for second_monomial, second_value in second.numerators
        )
        return self.create_polynomial(terms, first.denominator * second.denominator, first.cost + second.cost)

    def create_polynomial(
        self, terms: Iterable[tuple[int, int]], denominator: int = 1, cost: int = 1
    ) -> Polynomial:
        """Return a sum of terms in normal form: in lowest terms, with each root's exponent below its degree.

        Args:
            terms: (packed monomial, integer coefficient) pairs.
            denominator: A positive integer by which the sum is divided.
            cost: The work to count for each term.
        """
        totals: dict[int, int] = defaultdict(int)
        scale = 1  # `totals` is the sum so far times `scale`
        for monomial, coefficient in terms:
            reduced = self._reduce_cached(monomial)
            if scale % reduced.denominator:
                for key in totals:
                    totals[key] *= reduced.denominator
                scale *= reduced.denominator
            self.count_work((cost + reduced.cost) * len(reduced.numerators))
            for key, value in reduced.numerators:
                totals[key] += coefficient * value * (scale // reduced.denominator)
        divisor = math.gcd(denominator * scale, *totals.values())
        numerators = [(key, value // divisor) for key, value in sorted(totals.items()) if value]
        return self._intern(self, tuple(numerators), denominator * scale // divisor)

    def sum_terms(self, terms: Iterable[tuple[int, Any]]) -> Polynomial:
        """Return the sum of (packed monomial, rational coefficient) pairs."""
        return self.compute_dot(
            (self.create_polynomial([(monomial, value.numerator)], value.denominator), self.one)
            for monomial, value in terms
        )

    def _reduce_monomial(self, monomial: int) -> Polynomial:
        """Return `monomial` in normal form, using the relation of each root whose exponent is too high."""
        self.count_work(40 + monomial.bit_length() // 16)
        for generator, exponent in unpack_monomial(monomial):
            require_int(exponent, "a power")
            relation = self.relations.get(generator)
            if relation and exponent >= len(relation):
                quotient = monomial - pack_monomial(generator, len(relation))
                terms = []
                for power, coefficient in enumerate(relation):
                    for factor, value in coefficient.terms.items():
                        terms.append((quotient + pack_monomial(generator, power) + factor, -value))
                return self.sum_terms(terms)
        return Polynomial(self, ((monomial, 1),), 1)

    def differentiate(self, polynomial: Polynomial) -> Polynomial:
        """Return w d/dw of `polynomial`, for the tower's symbol w, by the chain rule."""
        pairs = []
        for monomial, coefficient in polynomial.terms.items():
            for generator, exponent in unpack_monomial(monomial):
                if generator in self.derivatives:
                    partial = self.sum_terms([(monomial - pack_monomial(generator), coefficient * exponent)])
                    pairs.append((partial, self.derivatives[generator]))
        return self.compute_dot(pairs)


# 3. Ball arithmetic, which shows that a number is not zero


class Ball(NamedTuple):
    """The complex numbers within `radius` of real + i imag. All three are exact rationals."""

    real: Any
    imag: Any
    radius: Any


def multiply_balls(first: Ball, second: Ball) -> Ball:
    """Return a ball that contains the product of any two members of `first` and `second`."""
    real = first.real * second.real - first.imag * second.imag
    imag = first.real * second.imag + first.imag * second.real
    first_norm = abs(first.real) + abs(first.imag)
    second_norm = abs(second.real) + abs(second.imag)
    return Ball(real, imag, first_norm * second.radius + first.radius * (second_norm + second.radius))


def bound_modulus(ball: Ball) -> tuple[Fraction, Fraction]:
    """Return a lower and an upper bound on |z| for every z in `ball`. The lower one may be negative."""
    numerator, denominator = (ball.real**2 + ball.imag**2).as_integer_ratio()
    modulus = Fraction(math.isqrt(numerator * denominator << 128), denominator << 64)  # rounded down
    return modulus - ball.radius, modulus * (1 + Fraction(1, 2**64)) + ball.radius


def count_bits(rationals: Iterable[Any]) -> int:
    """Return the total size of the numerators and denominators of `rationals`."""
    return sum(part.bit_length() for value in rationals for part in value.as_integer_ratio())


class GeneratorBalls:
    """A ball for each generator, on which polynomials are evaluated with a rigorous error bound.

    Args:
        ring: The generators.
        fixed: The theorem's "discs", {name: "real imag radius"}, to which it confines its constants.
        sample: The witness's balls for the other generators. They show that some values meet all of the
            theorem's conditions.

    Attributes:
        nonzero_conditions: The polynomials that the theorem assumes not to be zero, by their text.
    """

    def __init__(self, ring: Ring, fixed: Any, sample: Any) -> None:
        self.ring = ring
        self.nonzero_conditions: dict[str, Polynomial] = {}
        self._generator_balls: dict[int, Ball] = {}
        self._monomial_balls: dict[int, Ball] = {}
        constant_names = [name for index, name in enumerate(ring.names) if index not in ring.derivatives]
        self.fixed = require_keys(fixed, "", constant_names)
        require_keys(sample, "", set(ring.names) - set(fixed))
        ball_texts = {**fixed, **sample}
        for generator, name in enumerate(ring.names):
            if generator in ring.denominators:
                self.require_nonzero(ring.denominators[generator], "a denominator")
            if name in ball_texts:
                match = require_match(r"(\S+) (\S+) ([^-]+)", ball_texts[name], "a ball")
                self._assign_ball(generator, Ball(*map(parse_rational, match.groups())))

    def _assign_ball(self, generator: int, ball: Ball) -> None:
        """Confine `generator` to `ball`, which must contain a solution of its relation, if it has one."""
        ring = self.ring
        self._generator_balls[generator] = Ball(ball.real, ball.imag, 0)
        if generator in ring.relations:
            self._require_root(generator, [*ring.relations[generator], ring.one], ball.radius)
        elif generator in ring.denominators:
            self._require_root(generator, [-ring.one, ring.denominators[generator]], ball.radius)
        self._generator_balls[generator] = ball
        self._monomial_balls.clear()

    def _require_root(self, generator: int, coefficients: list[Polynomial], radius: Fraction) -> None:
        """Require that f(x) = Σ coefficients[k] x**k has a root within `radius` of the generator's centre z.

        A polynomial f of degree n has a root within n |f(z) / f'(z)| of any z.
        """
        value_terms = {}
        derivative_terms = {}
        for power, coefficient in enumerate(coefficients):
            for monomial, value in coefficient.terms.items():
                value_terms[monomial + pack_monomial(generator, power)] = value
                if power > 0:
                    derivative_terms[monomial + pack_monomial(generator, power - 1)] = power * value
        _, max_value = bound_modulus(self.evaluate(value_terms))
        min_derivative, _ = bound_modulus(self.evaluate(derivative_terms))
        degree = len(coefficients) - 1
        require(
            min_derivative > 0 and degree * max_value <= min_derivative * radius,
            "a generator has no value in its ball",
        )

    def evaluate(self, terms: Table) -> Ball:
        """Return a ball that contains the sum of `terms`, {packed monomial: rational coefficient}."""
        total = Ball(0, 0, 0)
        for monomial, coefficient in terms.items():
            summand = Ball(coefficient, 0, 0)
            if monomial:
                summand = self._multiply(summand, self._evaluate_monomial(monomial, total), total)
            total = Ball(total.real + summand.real, total.imag + summand.imag, total.radius + summand.radius)
        return total

    def _evaluate_monomial(self, monomial: int, total: Ball) -> Ball:
        """Return a ball that contains `monomial`. The running sum `total` only weights the work count."""
        product = Ball(1, 0, 0)
        prefix = 0
        for generator, exponent in unpack_monomial(monomial):
            require(generator in self._generator_balls, f"{self.ring.names[generator]} has no ball")
            for _ in range(exponent):
                self.ring.count_work(1)
                prefix += pack_monomial(generator)
                if prefix not in self._monomial_balls:
                    factor = self._generator_balls[generator]
                    self._monomial_balls[prefix] = self._multiply(product, factor, total)
                product = self._monomial_balls[prefix]
        return product

    def _multiply(self, first: Ball, second: Ball, total: Ball) -> Ball:
        """Return first * second, and count work by its size and that of the running sum `total`."""
        product = multiply_balls(first, second)
        self.ring.count_work(20 + (count_bits([*product, *total]) // 512) ** 2)
        return product

    def is_constant(self, polynomial: Polynomial) -> bool:
        """Return whether the theorem confines every generator of `polynomial` to a ball."""
        return all(self.ring.names[generator] in self.fixed for generator in polynomial.get_generators())

    def evaluate_constant(self, polynomial: Polynomial) -> Ball:
        """Return a ball that contains `polynomial`, which must be a constant."""
        require(self.is_constant(polynomial), "a constant is needed")
        return self.evaluate(polynomial.terms)

    def require_nonzero(self, polynomial: Polynomial, description: str) -> None:
        """Require that the ball of `polynomial` excludes zero. `description` names it in the error.

        A polynomial in the tower's symbol is replaced by its lowest coefficient. If the result is not a
        constant, its ball covers only the sample, so it is added to `nonzero_conditions`.
        """
        polynomial = polynomial.clear_denominators()
        if self.ring.derivatives:
            coefficients = polynomial.split_by_exponent(min(self.ring.derivatives))
            if coefficients:
                polynomial = coefficients[min(coefficients)]
        min_modulus, _ = bound_modulus(self.evaluate(polynomial.terms))
        require(min_modulus > 0, f"{description} cannot be told from zero")
        if not self.is_constant(polynomial):
            self.nonzero_conditions[str(polynomial)] = polynomial


# 4. H and ψ, as the theorem defines them


class TermData(NamedTuple):
    """A term of H.

    Attributes:
        placement: "bulk", "left", "right" or "disorder".
        width: The number of sites that it spans.
        phases: Its matrix elements {transitions: number}, for each value of its first site modulo its period.
            `transitions` has (bra level, ket level) for each site, or None where the element is the identity.
    """

    placement: str
    width: int
    phases: list[Table]

    def get_elements(self, first_site: int) -> Table:
        """Return the matrix elements of the term that begins at `first_site`."""
        return self.phases[first_site % len(self.phases)]


class TensorData(NamedTuple):
    """A tensor of ψ, or a boundary vector, which has no site.

    Attributes:
        energy_shift: -(the choice's energy) - spacing w d/dw, applied to `entries`. It is this tensor's
            contribution to (H - E)ψ where E depends on the choices or on the member of a tower.
    """

    site_count: int
    entries: Table
    energy_shift: Table


def contract_tensors(first: Table, second: Table) -> Products:
    """Return the unsummed matrix product of two tensors, with the sites of `first` to the left."""
    second_by_row = defaultdict(list)
    for (row, word, column), value in second.items():
        second_by_row[row].append((word, column, value))
    return (
        ((row, first_word + second_word, column), first_value, second_value)
        for (row, first_word, bond), first_value in first.items()
        for second_word, column, second_value in second_by_row[bond]
    )


def scale_table(table: Table, factor: Any) -> Products:
    """Return `factor` times `table`, as unsummed products."""
    return ((key, value, factor) for key, value in table.items())


def list_levels(transitions: Word) -> list[int]:
    """Return the bra and ket levels of all the sites on which a matrix element is not the identity."""
    return [level for transition in transitions if transition for level in transition]


class Chain:
    """The Hamiltonian, the state, the energy and the lengths of a theorem, parsed and validated.

    Args:
        ring: The arithmetic. The prover passes a field with the same methods as `Ring`.
        theorem: The certificate's "theorem".

    Attributes:
        tensors: By name: left, head0, ..., cell0, ..., tail0, ..., right. A ring has no left or right.
        head, cell, tail: The names of their tensors. `head` begins with left, and `tail` ends with right.
        forbidden_patterns: Each has a set of levels for each of its sites.
        period: The common period of the terms' coefficients, in sites.
        energy_constant, energy_density: E = energy_constant + energy_density L.
        momentum_phase: exp(i k), or None if the state has no momentum.
    """

    def __init__(self, ring: Any, theorem: Table) -> None:
        self.ring = ring
        self.is_ring = "ends" not in theorem
        self.level_count = require_int(theorem["levels"], "the number of levels", 1, 1000)
        self.odd_levels = self._require_levels(theorem["odd"])
        patterns = require_type(theorem["forbid"], list, "the list of patterns")
        self.forbidden_patterns = [self._parse_pattern(pattern) for pattern in patterns]
        self.max_pattern_length = max(map(len, self.forbidden_patterns), default=1)
        terms = require_type(theorem["terms"], list, "the list of terms")
        self.terms = [self._parse_term(term) for term in terms]
        self.period = require_int(math.lcm(*(len(term.phases) for term in self.terms)), "the period", 1, 1000)
        self.energy_constant = ring.parse_constant(theorem["constant"])
        self.energy_density = ring.parse_constant(theorem["density"])
        self.tower_spacing = ring.parse_constant(theorem.get("spacing", "0"))
        self.tensors: dict[str, TensorData] = {}
        self.head = self._add_tensors("head", theorem["head"])
        self.cell = self._add_tensors("cell", theorem["cell"])
        self.tail = self._add_tensors("tail", theorem["tail"])
        if not self.is_ring:
            ends = require_keys(theorem["ends"], "left right")
            self._add_tensor("left", ends["left"], is_boundary=True)
            self._add_tensor("right", ends["right"], is_boundary=True)
            self.head.insert(0, "left")
            self.tail.append("right")
        self.first_length = require_int(theorem["first"], "first", 1)
        self.length_step = require_int(theorem["step"], "step", 1)
        self._require_valid_lengths()
        self.momentum_phase = None
        if "phase" in theorem:
            self.momentum_phase = ring.parse_constant(theorem["phase"])
            self._require_valid_momentum(theorem, self.momentum_phase)

    def _require_levels(self, data: Any) -> frozenset[int]:
        """Return the set of levels in the list `data`."""
        levels = require_type(data, list, "a level set")
        return frozenset(require_int(level, "a level", 0, self.level_count - 1) for level in levels)

    def _parse_pattern(self, data: Any) -> tuple[frozenset[int], ...]:
        """Return the forbidden pattern `data`, a list of lists of levels, as a level set for each site."""
        pattern = tuple(self._require_levels(levels) for levels in require_type(data, list, "a pattern"))
        require_int(len(pattern), "a pattern's length", 1)
        return pattern

    def _parse_term(self, data: Any) -> TermData:
        """Return `data`, an entry of the theorem's "terms". Each element must conserve fermion parity."""
        require_keys(data, "place width phases")
        width = require_int(data["width"], "a width", 1, 64)
        placements = "bulk|disorder" if self.is_ring else "bulk|disorder|left|right"
        require_match(placements, data["place"], "a term's placement")
        phases = []
        for element_texts in require_type(data["phases"], list, "the list of phases"):
            elements = {}
            for words_text, value_text in require_type(element_texts, dict, "a term").items():
                bra_text, _, ket_text = words_text.partition(" ")
                pairs = zip(parse_word(bra_text, width, "."), parse_word(ket_text, width, "."))
                transitions = tuple(None if pair == (None, None) else pair for pair in pairs)
                self._require_levels(list_levels(transitions))
                require(not self.get_parity_change(transitions), "a term changes the parity")
                elements[transitions] = self.ring.parse_constant(value_text)
            phases.append(elements)
        return TermData(data["place"], width, phases)

    def _add_tensors(self, part: str, data: Any) -> list[str]:
        """Parse the tensors of `part`, which is "head", "cell" or "tail", and return their names."""
        names = []
        for index, tensor in enumerate(require_type(data, list, part)):
            names.append(f"{part}{index}")
            self._add_tensor(names[-1], tensor, is_boundary=False)
        return names

    def _add_tensor(self, name: str, data: Any, is_boundary: bool) -> None:
        """Parse `data` into `self.tensors[name]`, with its choices as part of the first physical index.

        If `is_boundary`, it must be a boundary vector: no site, and one choice.
        """
        ring = self.ring
        min_sites, max_sites, max_choices = (0, 0, 1) if is_boundary else (1, 64, 100)
        require_keys(data, "sites choices")
        site_count = require_int(data["sites"], "sites", min_sites, max_sites)
        choices = require_type(data["choices"], list, "the list of choices")
        require_int(len(choices), "choices", 1, max_choices)
        entries = {}
        shifts = []
        for choice_index, choice in enumerate(choices):
            require_keys(choice, "energy matrices")
            energy = ring.parse_constant(choice["energy"])
            for (row, word, column), value in parse_tensor(ring, choice["matrices"], site_count).items():
                self._require_levels(list(word))
                key = row, word, column
                if choice_index > 0:
                    key = row, (word[0] + self.level_count * choice_index, *word[1:]), column
                entries[key] = value
                if energy:
                    shifts.append((key, value, -energy))
                if self.tower_spacing:
                    shifts.append((key, ring.differentiate(value), -self.tower_spacing))
        self.tensors[name] = TensorData(site_count, entries, ring.sum_products(shifts))

    def _require_valid_lengths(self) -> None:
        """Require that the state and H are defined at every length of the theorem."""
        self._require_cell_count(self.first_length)
        self._require_cell_count(self.first_length + self.length_step)
        if self.is_ring:
            max_width = max([self.max_pattern_length] + [term.width for term in self.terms])
            require(self.first_length >= max_width, "a ring is too short")
            common_divisor = math.gcd(self.first_length, self.length_step)
            require(common_divisor % self.period == 0, "a ring does not fit the period")

    def _require_valid_momentum(self, theorem: Table, phase: Any) -> None:
        """Require a ring without choices, on which phase**L = 1 at every length."""
        require(self.is_ring, "a momentum needs a ring")
        for tensor in theorem["head"] + theorem["cell"] + theorem["tail"]:
            choices = tensor["choices"]
            require(
                len(choices) == 1 and not self.ring.parse(choices[0]["energy"]),
                "a momentum allows no choices",
            )
        common_divisor = math.gcd(self.first_length, self.length_step)
        require(not phase**common_divisor - self.ring.one, "exp(i k L) is not 1")

    def _require_cell_count(self, length: int) -> int:
        """Return the number of cells in the state of `length` sites, which must be a whole number."""
        cell_sites = self.count_sites(self.cell) or 1
        cell_count, remainder = divmod(length - self.count_sites(self.head + self.tail), cell_sites)
        require(self.cell and cell_count >= 0 and remainder == 0, f"the state has no length {length}")
        return cell_count

    def count_sites(self, names: Iterable[str]) -> int:
        """Return the number of sites that the named tensors span."""
        return sum(self.tensors[name].site_count for name in names)

    def list_tensor_names(self, length: int) -> list[str]:
        """Return the names of the tensors along the chain of `length` sites."""
        return self.head + self.cell * self._require_cell_count(length) + self.tail

    def multiply_tensors(self, tensor: Table, names: list[str]) -> Table:
        """Return `tensor` times the named tensors."""
        for name in names:
            tensor = self.ring.sum_products(contract_tensors(tensor, self.tensors[name].entries))
            self.ring.count_work(len(tensor) * self.count_sites(names))
        return tensor

    def get_parity(self, word: Iterable[int]) -> int:
        """Return the number of fermions in `word`, modulo 2."""
        return sum(index % self.level_count in self.odd_levels for index in word) % 2

    def get_parity_change(self, transitions: Word) -> int:
        """Return 1 if `transitions` changes the fermion parity of its sites, and otherwise 0."""
        return self.get_parity(list_levels(transitions))

    def has_forbidden_pattern(self, word: Word) -> bool:
        """Return whether a forbidden pattern occurs inside `word`."""
        levels = [index % self.level_count for index in word]
        for pattern in self.forbidden_patterns:
            for start in range(len(word) - len(pattern) + 1):
                if all(levels[start + offset] in level_set for offset, level_set in enumerate(pattern)):
                    return True
        return False

    def require_covered(self, progressions: list[Progression]) -> None:
        """Require that each length of the theorem is in one of `progressions`.

        Beyond the last of their starts, the progressions repeat with the common multiple of all the steps.
        """
        last_start = max([self.first_length] + [progression.first + 1 for progression in progressions])
        period = math.lcm(self.length_step, *(progression.step or 1 for progression in progressions))
        for length in range(self.first_length, last_start + period, self.length_step):
            self.ring.count_work(50 + len(progressions))
            is_covered = any(progression.contains(length) for progression in progressions)
            require(is_covered, f"no witness covers the length {length}")


class SingleSiteMps:
    """The state as Tr(left head cell**n tail right), in tensors of one site, with a momentum's sum done.

    Attributes:
        head, cell, tail: Lists of TensorData, each on one site.
        left, right: The boundary vectors, or on a ring the matrices that close the trace.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.ring = chain.ring
        self.head = self._split_tensors(chain.head)
        self.cell = self._split_tensors(chain.cell)
        self.tail = self._split_tensors(chain.tail)
        first_tensors = self.head[:1] or self.cell[:1] + self.tail[:1]
        identity = TensorData(0, self.create_identity(first_tensors), {})
        self.left = chain.tensors.get("left", identity)
        self.right = chain.tensors.get("right", identity)
        if chain.momentum_phase is not None:
            self._sum_translations()

    def create_identity(self, tensors: list[TensorData]) -> Table:
        """Return the identity matrix on the row indices that `tensors` use."""
        return {(row, (), row): self.ring.one for tensor in tensors for row, _, _ in tensor.entries}

    def _split_tensors(self, names: list[str]) -> list[TensorData]:
        """Return the named tensors as one tensor for each of their sites.

        A bond inside a tensor is (row, the word so far), and the tensor's last site carries its values.
        """

        def get_bond(row: Any, prefix: Word) -> Any:
            return (row, prefix) if prefix else row

        def move_to_last_site(table: Table) -> Table:
            return {
                (get_bond(row, word[:-1]), word[-1:], column): value
                for (row, word, column), value in table.items()
            }

        site_tensors = []
        for name in names:
            site_count, entries, energy_shift = self.chain.tensors[name]
            for site in range(site_count - 1):
                copy_tensor = {}
                for row, word, _ in entries:
                    key = get_bond(row, word[:site]), (word[site],), get_bond(row, word[: site + 1])
                    copy_tensor[key] = self.ring.one
                site_tensors.append(TensorData(1, copy_tensor, {}))
            if site_count > 0:
                site_tensors.append(
                    TensorData(1, move_to_last_site(entries), move_to_last_site(energy_shift))
                )
        return site_tensors

    def _sum_translations(self) -> None:
        """Replace the trace φ by Σ_t exp(i k t) T**t φ, as a product of one tensor on a larger bond.

        T**t φ is a closed walk through the site tensors. It begins at any of them, and passes the origin of
        the trace after t sites. The new bond is (whether the walk has passed the origin, the fermion parity
        of the sites before the origin, the index of the site tensor, that tensor's bond).
        """
        ring = self.ring
        tensors = self.head + self.cell + self.tail
        steps = self._list_walk_steps()
        parities = [0, 1] if self.chain.odd_levels else [0]

        def iter_products(tables: list[Table]) -> Products:
            for (index, had_passed, has_passed, next_index), parity in itertools.product(steps, parities):
                for (row, word, column), value in tables[index].items():
                    site_parity = self.chain.get_parity(word)
                    if had_passed:
                        next_parity = parity
                        factor = -ring.one if parity and site_parity else ring.one
                    else:
                        next_parity = parity ^ site_parity
                        factor = self.chain.momentum_phase
                    new_row = had_passed, parity, index, row
                    new_column = has_passed, next_parity, next_index, column
                    yield (new_row, word, new_column), value, factor

        entries = ring.sum_products(iter_products([tensor.entries for tensor in tensors]))
        energy_shift = ring.sum_products(iter_products([tensor.energy_shift for tensor in tensors]))
        left = {}
        right = {}
        for index, tensor in enumerate(tensors):
            for row, _, _ in tensor.entries:
                start = 0, 0, index, row
                left[start, (), start] = ring.one
                for parity in parities:
                    right[(1, parity, index, row), (), start] = ring.one
        self.head = []
        self.cell = [TensorData(1, entries, energy_shift)]
        self.tail = []
        self.left = TensorData(0, left, {})
        self.right = TensorData(0, right, {})

    def _list_walk_steps(self) -> list[tuple[int, int, int, int]]:
        """Return each step of a walk through head + cell + tail that passes the origin at most once.

        A step is (tensor index, 1 if the origin was passed before it, the same after it, next tensor index).
        """
        cell_start = len(self.head)
        tail_start = cell_start + len(self.cell)
        end = tail_start + len(self.tail)

        def list_successors(index: int) -> list[int]:
            """After the head or a cell comes a cell or the tail. The index `end` is the origin."""
            return [cell_start, tail_start] if index + 1 in (cell_start, tail_start) else [index + 1]

        steps = []
        for index, has_passed in itertools.product(range(end), (0, 1)):
            for successor in list_successors(index):
                if successor < end:
                    steps.append((index, has_passed, has_passed, successor))
        for index in range(end):
            if end in list_successors(index):
                for successor in list_successors(-1):
                    if successor < end:
                        steps.append((index, 0, 1, successor))
        return steps

    def multiply_word(
        self, matrix: Table, head: list[TensorData], word: Word, tail: list[TensorData]
    ) -> Table:
        """Return `matrix` times the matrices of `word`, which must fill `head`, some cells and `tail`."""
        cell_count, remainder = divmod(len(word) - len(head + tail), len(self.cell))
        require(cell_count >= 0 and remainder == 0, "a word does not fill a whole number of cells")
        for physical_index, tensor in zip(word, head + self.cell * cell_count + tail):
            self.ring.count_work(1 + len(tensor.entries) // 4)
            site_matrix = {}
            for (row, site_word, column), value in tensor.entries.items():
                if site_word[0] == physical_index:
                    site_matrix[row, (), column] = value
            matrix = self.ring.sum_products(contract_tensors(matrix, site_matrix))
        return matrix


# 5. Πψ = ψ and ΠHψ = Eψ, from a local identity


class Slot(NamedTuple):
    """A tensor in a window, which is a tuple of neighbouring slots.

    Attributes:
        marker: "|" if the boundary bond of a twisted ring lies just before the tensor, and otherwise "".
        name: The tensor's name.
        phase: Its first site, modulo the period of H.
    """

    marker: str
    name: str
    phase: int


Window = tuple[Slot, ...]


def list_windows(chain: Chain, size: int, min_length: int, twisted: bool) -> list[Window]:
    """Return the distinct runs of `size` tensors on all chains of at least `min_length` sites.

    Runs are cut short at the end of an open chain. A chain with more cells than those listed here only
    repeats the middle of one of them. With a momentum, the trace is translated to every phase of H.

    Args:
        twisted: Whether to mark the boundary bond, across which a fermion takes the sign -1.
    """
    has_momentum = chain.momentum_phase is not None
    # With a twist and a momentum, a ring of just `size` tensors would have a window twice in one sum.
    min_ring_size = size + 1 if twisted and has_momentum else size
    windows: dict[Window, None] = {}
    for extra_cells in range(2 * (size + chain.period) + 1):
        length = min_length + extra_cells * chain.count_sites(chain.cell)
        if chain.is_ring and length % chain.period:
            continue
        for first_site in range(chain.period if has_momentum else 1):
            slots: list[Slot] = []
            site = first_site
            for name in chain.list_tensor_names(length):
                marker = "|" if twisted and not slots else ""
                slots.append(Slot(marker, name, site % chain.period))
                site += chain.tensors[name].site_count
            tensor_count = len(slots)
            chain.ring.count_work(tensor_count * size)
            if chain.is_ring:
                require(tensor_count >= min_ring_size, "the window is longer than the ring")
                slots += slots[:size]
            for start in range(tensor_count):
                windows[tuple(slots[start : start + size])] = None
    return list(windows)


def require_zero(chain: Chain, tensor: Table, reason: str, on_forbidden: bool = False) -> None:
    """Require that `tensor` is zero on all allowed words, or with `on_forbidden` on all forbidden ones."""
    nonzero_words = {word for (_, word, _), value in tensor.items() if value}
    for word in nonzero_words:
        chain.ring.count_work(len(word) * chain.max_pattern_length * len(chain.forbidden_patterns))
        require(chain.has_forbidden_pattern(word) != on_forbidden, reason)


def apply_term(chain: Chain, elements: Table, start: int, tensor: Table, twist_site: int) -> Products:
    """Yield the action of a term on the physical indices of `tensor`.

    Args:
        elements: The term's matrix elements, {transitions: number}.
        start: The site of the tensor's words at which the term begins.
        twist_site: The site just after a twisted boundary bond, or 0. A fermion that crosses it gives -1.
    """
    elements_by_sites: Table = defaultdict(lambda: defaultdict(list))
    for transitions, weight in elements.items():
        sites = tuple(start + offset for offset, transition in enumerate(transitions) if transition)
        ket = tuple(transition[1] for transition in transitions if transition)
        is_crossing = twist_site > start and chain.get_parity_change(transitions[: twist_site - start])
        elements_by_sites[sites][ket].append((transitions, -weight if is_crossing else weight))
    chain.ring.count_work(1 + 8 * len(elements) + len(elements_by_sites) * len(tensor))
    for sites, elements_by_ket in elements_by_sites.items():
        for (row, word, column), value in tensor.items():
            ket = tuple(word[site] % chain.level_count for site in sites)
            for transitions, weight in elements_by_ket.get(ket, ()):
                new_word = list(word)
                for site in sites:
                    bra_level, ket_level = transitions[site - start]
                    new_word[site] += bra_level - ket_level
                yield (row, tuple(new_word), column), weight, value


def list_term_starts(chain: Chain, names: list[str], term: TermData, margin: int) -> list[int]:
    """Return the first sites of the copies of `term` that belong to the window of the tensors `names`.

    A term belongs to the window whose first tensor contains the site that lies `margin` sites before the
    term. Sites before an open chain count as those of the boundary vector left. The list is empty if no copy
    belongs to the window.
    """
    last_start = chain.count_sites(names) - term.width
    is_left_edge = names[0] == "left"
    if term.placement == "left":
        return [0] if is_left_edge and last_start >= 0 else []
    if is_left_edge:
        owned_starts = range(margin)
    else:
        owned_starts = range(margin, margin + chain.tensors[names[0]].site_count)
    if term.placement == "right":
        return [last_start] if names[-1] == "right" and last_start in owned_starts else []
    return [start for start in range(last_start + 1) if start in owned_starts]


def compute_local_residual(chain: Chain, window: Window, margins: list[int]) -> Table:
    """Return (the window's terms - its share of E) applied to the product of its tensors.

    Also requires that the product is zero on forbidden words, and that each disorder term annihilates it.

    Args:
        margins: For each term, the margin of `list_term_starts`.
    """
    ring = chain.ring
    names = [slot.name for slot in window]
    first_tensor = chain.tensors[names[0]]
    if names[-1] != "right":
        extent = chain.max_pattern_length
        for term, margin in zip(chain.terms, margins):
            boundary_extent = 1 if term.placement in ("left", "right") else 0
            extent = max(extent, margin + term.width + boundary_extent)
        require(first_tensor.site_count - 1 + extent <= chain.count_sites(names), "a window is too short")
    product = chain.multiply_tensors(first_tensor.entries, names[1:])
    energy_shift = chain.multiply_tensors(first_tensor.energy_shift, names[1:])
    require_zero(chain, product, "a forbidden word survives in a window", on_forbidden=True)

    # The constant part of E goes to the first tensor that occurs only once.
    unrepeated_names = chain.head + chain.tail
    require(unrepeated_names or not chain.energy_constant, "the energy of a uniform ring has a constant part")
    energy_parts = [chain.energy_density] * first_tensor.site_count
    if names[:1] == unrepeated_names[:1]:
        energy_parts.append(chain.energy_constant)
    minus_energy = ring.compute_dot((part, -ring.one) for part in energy_parts)
    summands = [scale_table(energy_shift, ring.one)]
    if minus_energy:
        summands.append(scale_table(product, minus_energy))

    twist_site = 0
    for index, slot in enumerate(window):
        if slot.marker:
            twist_site = chain.count_sites(names[:index])
            break
    for term, margin in zip(chain.terms, margins):
        for start in list_term_starts(chain, names, term, margin):
            image = apply_term(chain, term.get_elements(window[0].phase + start), start, product, twist_site)
            if term.placement == "disorder":
                require_zero(chain, ring.sum_products(image), "a term of the disorder acts on a window")
            else:
                summands.append(image)
    return ring.sum_products(*summands)


def parse_currents(chain: Chain, data: Any, subwindows: list[Window]) -> Table:
    """Return {subwindow: scale * B} for the current B. A subwindow that is not given maps to zero.

    Args:
        chain: Gives the ring, and the number of sites of each subwindow.
        data: The witness's "B", {subwindow label: tensor}.
        subwindows: Each window without its last tensor. B may not be given on one that begins with left.
    """
    subwindow_by_label = {}
    for subwindow in subwindows:
        label = " ".join(f"{slot.marker}{slot.name}@{slot.phase}" for slot in subwindow)
        if "left" not in label:
            subwindow_by_label[label] = subwindow
    currents: Table = defaultdict(dict)
    for label, tensor_data in require_keys(data, "", subwindow_by_label).items():
        subwindow = subwindow_by_label[label]
        site_count = chain.count_sites(slot.name for slot in subwindow)
        currents[subwindow] = parse_tensor(chain.ring, tensor_data, site_count)
    return currents


def find_defect(chain: Chain, names: list[str]) -> int | None:
    """Return the first index at which `names` contains tail + head, or None. None too if both are empty."""
    defect = chain.tail + chain.head
    for index in range(len(names)):
        if defect and names[index : index + len(defect)] == defect:
            return index
    return None


def check_telescoping(chain: Chain, witness: Any) -> Progression:
    """Check that each window's local residual is B A - A B, and return the lengths that this proves.

    B spans one tensor less than a window. The sum over windows then cancels: round a ring, or down to the
    ends of an open chain, where B = 0.
    """
    ring = chain.ring
    require_keys(witness, "method length window margins scale B", ["twisted"])
    min_length = require_int(witness["length"], "the length")
    size = require_int(witness["window"], "the window", 2, MAX_WINDOW_SIZE)
    margins = require_type(witness["margins"], list, "the list of margins")
    for margin in margins:
        require_int(margin, "a margin")
    require_int(len(margins), "the number of margins", len(chain.terms), len(chain.terms))
    twisted = require_type(witness.get("twisted", False), bool, "twisted")
    scale = ring.parse_scale(witness["scale"])
    windows = list_windows(chain, size, min_length, twisted)
    currents = parse_currents(chain, witness["B"], [window[: size - 1] for window in windows])
    translation_sums: dict[tuple[int, int], list[Any]] = defaultdict(list)
    for window in windows:
        names = [slot.name for slot in window]
        minus_current = {key: -value for key, value in currents[window[: size - 1]].items()}
        if len(window) == size:
            minus_b_a = contract_tensors(minus_current, chain.tensors[names[-1]].entries)
        else:
            minus_b_a = scale_table(minus_current, ring.one)
        a_b = contract_tensors(chain.tensors[names[0]].entries, currents[window[1:]])
        residual = scale_table(compute_local_residual(chain, window, margins), scale)
        difference = ring.sum_products(residual, minus_b_a, a_b)
        defect_index = find_defect(chain, names)
        if chain.momentum_phase is None or defect_index is None:
            require_zero(chain, difference, f"the local identity fails on {' '.join(names)}")
            continue
        # With a momentum, windows that contain tail + head are translates, so only their sum must vanish.
        origin = chain.count_sites(names[:defect_index] + chain.tail)
        weight = chain.momentum_phase**origin
        products = translation_sums[defect_index % len(chain.cell), window[0].phase]
        for (row, word, column), value in difference.items():
            is_negated = twisted and chain.get_parity(word[:origin])
            products.append(((row, word, column), value, -weight if is_negated else weight))
    for products in translation_sums.values():
        require_zero(
            chain, ring.sum_products(products), "the local identity fails in the sum over translations"
        )
    return Progression(min_length, chain.count_sites(chain.cell))


# 6. Πψ = ψ and ΠHψ = Eψ, from a weighted automaton

# Markers that follow a term's last transition.
END = "the chain ends here"
SIGNED_END = "the chain ends here, and a fermion has crossed the boundary bond"


class AutomatonNode(NamedTuple):
    """The part of the automaton's state that the configuration alone determines.

    Attributes:
        position: The index of the next site tensor.
        phase: The number of sites read, modulo the period.
        parity: The fermion parity of those sites, on a ring.
        prefix_matches: (pattern index, n) where the last n sites begin that forbidden pattern. It is None
            once a whole pattern has occurred.
        suffix_matches: (pattern index, n) where a ring's first sites continue the pattern from site n.
    """

    position: int
    phase: int
    parity: int
    prefix_matches: frozenset[Any] | None
    suffix_matches: frozenset[Any]


class Automaton:
    """Reads a configuration, and gives its amplitude in (H - E)ψ if it is allowed, and in ψ if not.

    Its state is a node and a sparse vector with the keys (trace_index, wrapped, pending, bond):
        trace_index: The bond index on which the trace closes.
        wrapped: The transitions that a term across the boundary bond still has to make on the last sites.
        pending: The remaining transitions of the term in progress. It is None before a term has begun, and
            () after it has ended.
        bond: The current bond index.

    Args:
        cell_count: The number of cells of the chain.
        has_loop: Whether any number of further cells may follow those.
    """

    def __init__(self, mps: SingleSiteMps, cell_count: int, has_loop: bool) -> None:
        self.mps = mps
        self.chain = mps.chain
        self.ring = mps.ring
        self.prefix_length = require_int(
            len(mps.head) + cell_count * len(mps.cell), "the sites before the loop"
        )
        self.tensors = mps.head + mps.cell * cell_count
        self.loop_start = self.loop_end = -1
        if has_loop:
            self.tensors += mps.cell
            self.loop_start = self.prefix_length
            self.loop_end = len(self.tensors)
        self.tensors += mps.tail
        self.period = self.chain.period if self.chain.momentum_phase is None else self.chain.length_step
        self._entries_by_row = defaultdict(list)
        for tensor in mps.head + mps.cell + mps.tail:
            for is_shift, table in ((False, tensor.entries), (True, tensor.energy_shift)):
                for (row, word, column), value in table.items():
                    self._entries_by_row[id(tensor), row].append((is_shift, word[0], column, value))

    def is_final(self, node: AutomatonNode) -> bool:
        """Return whether the whole chain has been read at `node`."""
        return node.position == len(self.tensors)

    def list_initial_states(self) -> list[tuple[AutomatonNode, Table]]:
        """Return the initial state of H - E, and one for each disorder term across the boundary bond."""
        chain, ring, left = self.chain, self.ring, self.mps.left
        # Each group has (wrapped, pending, weight) for the terms that begin before the first site.
        groups: list[list[Any]] = [[((), None, ring.one), ((), (), -chain.energy_constant)]]
        for term in chain.terms:
            cuts = []  # how many of the term's sites may lie before the first site
            if chain.is_ring:
                cuts = list(range(1, term.width))
            elif term.placement == "left":
                cuts = [0]
            for cut in cuts:
                if term.placement == "disorder":
                    groups.append([])
                group = groups[-1] if term.placement == "disorder" else groups[0]
                for transitions, weight in term.get_elements(-cut).items():
                    group.append((transitions[:cut], transitions[cut:], weight))
        ring.count_work(sum(map(len, groups)) * len(left.entries) * 8)

        suffix_matches: set[tuple[int, int]] = set()
        if chain.is_ring:
            for pattern_index, pattern in enumerate(chain.forbidden_patterns):
                suffix_matches.update((pattern_index, cut) for cut in range(1, len(pattern)))
        node = AutomatonNode(0, 0, 0, frozenset(), frozenset(suffix_matches))
        states = []
        for group in groups:
            products = []
            for wrapped, pending, weight in group:
                for (trace_index, _, bond), value in left.entries.items():
                    products.append(((trace_index, wrapped, pending, bond), value, weight))
            if group is groups[0]:
                for (trace_index, _, bond), value in left.energy_shift.items():
                    products.append(((trace_index, (), (), bond), value, ring.one))
            states.append((node, ring.sum_products(products)))
        return states

    def iter_edges(self, node: AutomatonNode, vector: Table) -> Iterator[tuple[Any, AutomatonNode, Table]]:
        """Yield (label, next node, next vector) for each edge that leaves a state.

        A label is a physical index; "tail", which leaves the loop; or "term N", which begins the disorder
        term N at this site, and reads nothing.
        """
        chain, ring = self.chain, self.ring
        if node.position == self.loop_start:
            yield "tail", node._replace(position=self.loop_end), vector
        idle_paths = []  # paths on which no term has begun; empty on a forbidden configuration
        if node.prefix_matches is not None:
            for (trace_index, _, pending, bond), value in vector.items():
                if pending is None:
                    idle_paths.append((trace_index, bond, value))
        new_paths: list[Any] = []
        for trace_index, bond, value in idle_paths:
            new_paths.append(((trace_index, (), (None,), bond), value, -chain.energy_density))
        for term_index, term in enumerate(chain.terms):
            elements = term.get_elements(node.phase)
            ring.count_work(1 + len(idle_paths) * len(elements) * term.width)
            if term.placement == "left":
                continue
            marker = (END,) if term.placement == "right" else ()
            term_paths = (
                ((trace_index, (), transitions + marker, bond), value, weight)
                for trace_index, bond, value in idle_paths
                for transitions, weight in elements.items()
            )
            if term.placement == "disorder":
                yield f"term {term_index}", node, ring.sum_products(term_paths)
            else:
                new_paths.extend(term_paths)
        for (trace_index, wrapped, pending, bond), value in vector.items():
            if wrapped and not pending:  # the wrapped part of the term may start at this site
                end_marker = SIGNED_END if chain.get_parity_change(wrapped) else END
                new_paths.append(((trace_index, (), (*wrapped, end_marker), bond), value, ring.one))
        paths = ring.sum_products(scale_table(vector, ring.one), new_paths)
        for physical_index, products in sorted(self._read_site(node.position, paths).items()):
            next_node = self._advance_node(node, physical_index % chain.level_count)
            if next_node.prefix_matches is None:
                # On a forbidden configuration only ψ itself counts: the paths whose `pending` is None.
                next_vector = ring.sum_products(product for product in products if product[0][2] is None)
            else:
                next_vector = ring.sum_products(products)
            yield physical_index, next_node, next_vector

    def _read_site(self, position: int, paths: Table) -> dict[int, list[Any]]:
        """Return {the bra's physical index: unsummed products} for `paths` times the tensor at `position`."""
        tensor_id = id(self.tensors[position])
        level_count = self.chain.level_count
        products_by_index = defaultdict(list)
        for (trace_index, wrapped, pending, bond), value in paths.items():
            transition = pending[0] if pending else None
            row_entries = self._entries_by_row[tensor_id, bond]
            self.ring.count_work(len(row_entries))
            if transition in (END, SIGNED_END):
                continue
            for is_shift, ket_index, column, entry in row_entries:
                bra_index = ket_index
                if transition:
                    bra_level, ket_level = transition
                    if ket_level != ket_index % level_count:
                        continue
                    bra_index += bra_level - ket_level
                if not is_shift:
                    next_pending = pending[1:] if pending else pending
                elif pending is None:
                    next_pending = ()  # the energy shift acts as a term on one site
                else:
                    continue
                products_by_index[bra_index].append(
                    ((trace_index, wrapped, next_pending, column), value, entry)
                )
        return products_by_index

    def _advance_node(self, node: AutomatonNode, level: int) -> AutomatonNode:
        """Return the node that follows `node` once a site in `level` is read."""
        chain = self.chain
        patterns = chain.forbidden_patterns
        self.ring.count_work(20 + chain.max_pattern_length * len(patterns))
        position = node.position + 1
        if position == self.loop_end:
            position = self.loop_start
        phase = (node.phase + 1) % self.period
        parity = node.parity
        if chain.is_ring and level in chain.odd_levels:
            parity = 1 - parity
        forbidden_node = AutomatonNode(position, phase, parity, None, frozenset())
        if node.prefix_matches is None:
            return forbidden_node
        prefix_matches = set()
        empty_matches = {(pattern_index, 0) for pattern_index in range(len(patterns))}
        for pattern_index, matched_count in node.prefix_matches | empty_matches:
            if level in patterns[pattern_index][matched_count]:
                if matched_count + 1 == len(patterns[pattern_index]):
                    return forbidden_node
                prefix_matches.add((pattern_index, matched_count + 1))
        suffix_matches = set()
        for pattern_index, cut in node.suffix_matches:
            pattern = patterns[pattern_index]
            offset = cut + node.position
            if offset >= len(pattern) or level in pattern[offset]:
                suffix_matches.add((pattern_index, cut))
        return AutomatonNode(position, phase, parity, frozenset(prefix_matches), frozenset(suffix_matches))

    def compute_output(self, node: AutomatonNode, vector: Table) -> Any:
        """Return the amplitude at a final node. It is zero on a ring whose length has the wrong phase."""
        right = self.mps.right
        if self.chain.is_ring and node.phase != self.chain.first_length % self.period:
            return self.ring.compute_dot([])
        is_forbidden = node.prefix_matches is None or node.prefix_matches & node.suffix_matches
        closing_matrices: Table  # by the value of `pending`
        if is_forbidden:
            closing_matrices = {None: right.entries}
        else:
            closing_matrices = dict.fromkeys([(), (END,), (SIGNED_END,)], right.entries)
            closing_matrices[None] = right.energy_shift
        pairs = []
        for (trace_index, wrapped, pending, bond), value in vector.items():
            if wrapped or pending not in closing_matrices:
                continue
            entry = closing_matrices[pending].get((bond, (), trace_index))
            if entry:
                is_negated = pending == (SIGNED_END,) and node.parity == 0
                pairs.append((-value if is_negated else value, entry))
        return self.ring.compute_dot(pairs)


def check_directly(chain: Chain, witness: Any) -> Progression:
    """Check the one length that `witness` names, by running the automaton on every configuration."""
    mps = SingleSiteMps(chain)
    require_keys(witness, "method length")
    length = require_int(witness["length"], "the length", chain.first_length)
    cell_count = max(0, length - len(mps.head + mps.tail)) // len(mps.cell)
    automaton = Automaton(mps, cell_count, has_loop=False)
    stack = automaton.list_initial_states()
    while stack:
        for _, node, vector in automaton.iter_edges(*stack.pop()):
            if automaton.is_final(node):
                require(
                    not automaton.compute_output(node, vector), f"the claim fails at length {node.position}"
                )
            elif vector:
                stack.append((node, vector))
    return Progression(len(automaton.tensors), 0)


def check_span(chain: Chain, witness: Any) -> Progression:
    """Check that the automaton's vectors lie in a closed span whose output is zero; return the lengths.

    `witness` has a rule for each basis vector. For each edge that leaves the vector, the rule says that the
    image is a "new" basis vector, or gives it as a combination of the basis so far (by default, zero). By
    induction every reachable vector is in the span, so it suffices that each basis vector has output 0.
    """
    mps = SingleSiteMps(chain)
    require_keys(witness, "method cells vectors")
    automaton = Automaton(mps, require_int(witness["cells"], "cells"), has_loop=True)
    if chain.is_ring:
        require(
            automaton.prefix_length >= chain.max_pattern_length - 1,
            "a pattern across the boundary bond reaches the loop",
        )
    rules = require_type(witness["vectors"], list, "the list of vectors")
    basis = automaton.list_initial_states()
    for index, state in enumerate(basis):  # `basis` grows during the loop
        require(index < len(rules), f"vector {index} has no rule: the span is not closed")
        unused_rule = dict(require_type(rules[index], dict, "a rule"))
        for label, node, image in automaton.iter_edges(*state):
            description = f"vector {index} followed by {label}"
            if automaton.is_final(node):
                require(
                    not automaton.compute_output(node, image),
                    f"{description} ends the chain, and not on zero",
                )
                continue
            combination = unused_rule.pop(str(label), {})
            if combination == "new":
                basis.append((node, image))
            else:
                require_combination(chain.ring, basis, node, image, combination, description)
        require(not unused_rule, f"vector {index} has a rule that nothing uses")
    require(len(rules) <= len(basis), f"vector {len(basis)} is never reached")
    return Progression(automaton.prefix_length + len(mps.tail), len(mps.cell))


def require_combination(
    ring: Ring, basis: list[Any], node: AutomatonNode, image: Table, combination: Any, description: str
) -> None:
    """Require that scale * `image` is a combination of vectors of `basis` at the same `node`.

    Args:
        basis: (node, vector) pairs.
        combination: {index in `basis`: weight}, perhaps with a "scale".
        description: What to call `image` in an error message.
    """
    weights = dict(require_type(combination, dict, "a combination"))
    scale = ring.parse_scale(weights.pop("scale", "1"))
    summands = [scale_table(image, -scale)]
    for index_text, weight_text in weights.items():
        basis_index = require_int(parse_rational(index_text), "a vector", 0, len(basis) - 1)
        basis_node, basis_vector = basis[basis_index]
        require(basis_node == node, f"{description} is compared with a vector of another node")
        summands.append(scale_table(basis_vector, ring.parse(weight_text)))
    difference = ring.sum_products(*summands)
    require(not any(difference.values()), f"{description} is not the combination given")


# 7. ψ ≠ 0, since its overlap with a test state is not


class OverlapSequence:
    """The overlaps a(m) = Tr(start loop**m end) of ψ with a sequence of test states.

    Test state m is the witness's word "before", m + "skip" copies of its "loop", and its word "after". The
    loop is a linear combination of words.

    Attributes:
        lengths: The length of test state m, for m = 0, 1, ...
    """

    def __init__(self, mps: SingleSiteMps, witness: Table) -> None:
        ring = self.ring = mps.ring
        before = parse_word(witness["before"])
        after = parse_word(witness["after"])
        loop_weights = {}
        for word_text, weight_text in require_type(witness["loop"], dict, "the loop").items():
            loop_weights[parse_word(word_text)] = ring.parse(weight_text)
        loop_length = max(map(len, loop_weights), default=0)
        skip_count = require_int(witness["skip"], "skip")
        require(
            all(len(word) == loop_length for word in loop_weights), "the words of a loop differ in length"
        )
        self.lengths = Progression(len(before) + skip_count * loop_length + len(after), loop_length)
        after_cells = mps.tail[0] if mps.tail else mps.right
        identity = mps.create_identity([mps.cell[0], after_cells])
        loop_summands = []
        for word, weight in loop_weights.items():
            loop_summands.append(scale_table(mps.multiply_word(identity, [], word, []), weight))
        self.loop = ring.sum_products(*loop_summands)
        after_matrix = mps.multiply_word(identity, [], after, mps.tail)
        self.end = ring.sum_products(contract_tensors(after_matrix, mps.right.entries))
        self.start = mps.multiply_word(mps.left.entries, mps.head, before, [])
        for _ in range(skip_count):
            self.start = self.advance(self.start)

    def advance(self, matrix: Table) -> Table:
        """Return `matrix` times the loop."""
        self.ring.count_work(10 + len(self.loop) // 4)
        return self.ring.sum_products(contract_tensors(matrix, self.loop))

    def compute_overlap(self, matrix: Table) -> Any:
        """Return Tr(matrix end)."""
        zero = self.ring.zero
        return self.ring.compute_dot(
            (value, self.end.get((column, (), row), zero)) for (row, _, column), value in matrix.items()
        )

    def require_always_zero(self, matrix: Table) -> None:
        """Require that Tr(matrix loop**m end) = 0 for every m ≥ 0.

        By the Cayley-Hamilton theorem, from m = 1 on it obeys a recurrence whose order is the number of the
        loop's nonzero columns.
        """
        column_count = len({column for _, _, column in self.loop})
        for _ in range(1 + column_count):
            require(not self.compute_overlap(matrix), "the overlaps break their recurrence")
            if matrix:
                matrix = self.advance(matrix)


def check_nonzero(mps: SingleSiteMps, balls: GeneratorBalls, witness: Any) -> Progression:
    """Check that no overlap of ψ with the test states of `witness` is zero, and return their lengths.

    Args:
        mps: The state ψ.
        balls: The generators' balls. Its `nonzero_conditions` gains what this check assumes.
        witness: An entry of the witness's list "nonzero".
    """
    ring = mps.ring
    require_type(witness, dict, "a witness")
    if "growth" in witness:
        criterion_keys = "recurrence growth"
    elif witness.get("loop"):
        criterion_keys = "differences ratio"
    else:
        criterion_keys = ""
    require_keys(witness, f"before loop after skip {criterion_keys}")
    overlaps = OverlapSequence(mps, witness)
    first_overlap = overlaps.compute_overlap(overlaps.start)
    balls.require_nonzero(first_overlap, f"the overlap at length {overlaps.lengths.first}")
    if "growth" in witness:
        recurrence = [ring.parse(text) for text in require_type(witness["recurrence"], list, "a list")]
        require_int(len(recurrence) - 1, "the order", 1, MAX_RECURRENCE_ORDER)
        check_growth(overlaps, balls, recurrence, abs(parse_rational(witness["growth"])))
    elif witness["loop"]:
        differences = [ring.parse(text) for text in require_type(witness["differences"], list, "a list")]
        require_int(len(differences), "the order", 1, MAX_RECURRENCE_ORDER)
        check_polynomial(overlaps, balls, differences, ring.parse(witness["ratio"]))
    return overlaps.lengths


def check_polynomial(
    overlaps: OverlapSequence, balls: GeneratorBalls, differences: list[Polynomial], ratio: Polynomial
) -> None:
    """Check that `overlaps` is a(m) = a(0) ratio**m Σ_i binomial(m, i) d_i / d_0, for d = `differences`.

    On `balls`, `ratio` must be nonzero, and each d_i / d_0 zero or with a positive real part. Then the sum is
    never zero.
    """
    balls.require_nonzero(ratio, "the ratio of successive overlaps")
    matrix = overlaps.start  # start (loop - ratio)**i
    scale = overlaps.compute_overlap(matrix)  # a(0) ratio**i
    first_ball = balls.evaluate_constant(differences[0])
    first_conjugate = Ball(first_ball.real, -first_ball.imag, first_ball.radius)
    for index, difference in enumerate(differences):
        mismatch = overlaps.compute_overlap(matrix) * differences[0] + -scale * difference
        require(not mismatch, f"difference {index} is not as given")
        product = multiply_balls(balls.evaluate_constant(difference), first_conjugate)
        has_positive_real_part = product.real > product.radius
        require(has_positive_real_part or (index > 0 and not difference), "the overlaps may reach zero")
        matrix = balls.ring.sum_products(contract_tensors(matrix, overlaps.loop), scale_table(matrix, -ratio))
        scale = scale * ratio
    overlaps.require_always_zero(matrix)


def check_growth(
    overlaps: OverlapSequence, balls: GeneratorBalls, recurrence: list[Polynomial], growth: Any
) -> None:
    """Check that |a(m + 1)| > growth |a(m)| for every m, where Σ_i p_i a(m + i) = 0 for p in `recurrence`.

    Let t be the order. If |p_(t-1)| growth**(t-1) exceeds the other |p_i| growth**i together, and the
    inequality holds among the first t overlaps, then it holds for all by induction.
    """
    matrices = [overlaps.start]
    while len(matrices) < len(recurrence):
        matrices.append(overlaps.advance(matrices[-1]))
    overlaps.require_always_zero(balls.ring.sum_products(*map(scale_table, matrices, recurrence)))
    bounds = []
    for matrix in matrices[:-1]:
        bounds.append(bound_modulus(balls.evaluate_constant(overlaps.compute_overlap(matrix))))
    for index in range(1, len(bounds)):
        _, max_previous = bounds[index - 1]
        min_current, _ = bounds[index]
        require(min_current > growth * max_previous, "the overlaps do not grow")
    require_int(count_bits([growth]) * len(recurrence), "the size of the growth")
    min_dominant = max_others = 0
    for power, coefficient in enumerate(recurrence):
        min_modulus, max_modulus = bound_modulus(balls.evaluate_constant(coefficient))
        if power == len(recurrence) - 2:
            min_dominant = min_modulus * growth**power
        else:
            max_others += max_modulus * growth**power
    require(min_dominant > max_others, "the overlaps may stop growing")


# 8. The theorem, checked and printed


def reduce_to_primitive_cell(chain: Chain, theorem: Table, root: Any) -> Chain:
    """Return `chain` with the one tensor A of `root` as its cell, after checking that cell = factor A...A.

    `chain` is the parsed `theorem`, and must have a momentum. The two states are then proportional at each
    length, so the equation for A is enough.
    """
    ring = chain.ring
    require_keys(root, "tensor factor")
    primitive = Chain(ring, {**theorem, "cell": [root["tensor"]]})
    copy_count = chain.count_sites(chain.cell) // primitive.count_sites(primitive.cell)
    power = primitive.multiply_tensors(primitive.tensors["cell0"].entries, primitive.cell * (copy_count - 1))
    factor = ring.parse_constant(root["factor"])
    cell = chain.multiply_tensors(chain.tensors["cell0"].entries, chain.cell[1:])
    difference = ring.sum_products(scale_table(cell, ring.one), scale_table(power, -factor))
    require(chain.momentum_phase is not None, "a primitive cell needs a momentum")
    require(not any(difference.values()), "the cell is not the power given")
    return primitive


def check_eigenstate(chain: Chain, theorem: Table, witness: Table) -> None:
    """Check that Πψ = ψ and ΠHψ = Eψ at every length, and on a ring of fermions for both parities.

    Args:
        chain: The parsed `theorem`.
        theorem: The certificate's "theorem".
        witness: The certificate's "witness", of which "eigenstate" and "root" are read.
    """
    checked_chain = chain
    if "root" in witness:
        checked_chain = reduce_to_primitive_cell(chain, theorem, witness["root"])
    untwisted_lengths = []
    twisted_lengths = []
    for part in require_type(witness["eigenstate"], list, "the list of witnesses"):
        method = require_type(part, dict, "a witness").get("method")
        require_match("direct|telescoping|span", method, "a method")
        if method == "telescoping":
            lengths = check_telescoping(checked_chain, part)
            if part.get("twisted", False):
                twisted_lengths.append(lengths)
            else:
                untwisted_lengths.append(lengths)
        else:  # the automaton tracks the parity itself
            check_method = check_directly if method == "direct" else check_span
            lengths = check_method(checked_chain, part)
            untwisted_lengths.append(lengths)
            twisted_lengths.append(lengths)
    chain.require_covered(untwisted_lengths)
    if chain.is_ring and chain.odd_levels:
        chain.require_covered(twisted_lengths)


def check(theorem: Any, witness: Any) -> GeneratorBalls:
    """Check that `witness` proves `theorem`, both as a certificate's JSON gives them.

    Returns:
        The generators' balls, with the ring and the conditions that the theorem assumes.

    Raises:
        VerificationError: It does not, for the reason in the message.
    """
    step = "format"
    try:
        keys = "generators discs levels odd forbid terms head cell tail constant density first step"
        if "tower" in require_type(theorem, dict, "the theorem"):
            keys += " tower spacing"
        require_keys(theorem, keys, ["ends", "phase"])
        require_keys(witness, "sample eigenstate nonzero", ["root"])

        step = "numbers"
        ring = Ring(theorem["generators"], theorem.get("tower"))
        require(("tower" in theorem) == bool(ring.derivatives), "a tower's symbol is not a free generator")
        balls = GeneratorBalls(ring, theorem["discs"], witness["sample"])

        step = "statement"
        chain = Chain(ring, theorem)

        step = "eigenstate"
        check_eigenstate(chain, theorem, witness)
        mps = SingleSiteMps(chain)

        step = "nonzero"
        parts = require_type(witness["nonzero"], list, "nonzero")
        chain.require_covered([check_nonzero(mps, balls, part) for part in parts])
    except (VerificationError, RecursionError) as error:
        failure = error
        if not isinstance(failure, VerificationError):
            failure = VerificationError("a value is nested too deeply")
        failure.step = step
        raise failure from None
    return balls


def has_tower_dependence(theorem: Table, ring: Ring) -> bool:
    """Return whether any tensor or boundary vector of a checked `theorem` depends on a tower's symbol."""
    if "tower" not in theorem:
        return False
    for tensor in [*theorem["head"], *theorem["cell"], *theorem["tail"], *theorem.get("ends", {}).values()]:
        for choice in tensor["choices"]:
            entries = parse_tensor(ring, choice["matrices"], tensor["sites"])
            if any(ring.differentiate(value) for value in entries.values()):
                return True
    return False


def format_theorem(
    theorem: Table, balls: GeneratorBalls, reserved_names: Iterable[str] = ()
) -> Iterator[str]:
    """Yield the lines that state a checked theorem, entry by entry.

    Args:
        theorem: The data that `check` accepted.
        balls: What `check` returned for it.
        reserved_names: The model's parameters. A letter of the statement's own, such as E or m, gets a
            prime if it is one of these or a generator's name.
    """
    taken_names = {*balls.ring.names, *reserved_names}
    letters = {}
    for letter in "EHTimt":
        letters[letter] = letter + "'" if letter in taken_names else letter
    yield from format_generators(theorem, letters["i"])
    for condition in balls.nonzero_conditions:
        yield f"Let {condition} not be zero."
    yield from format_hamiltonian(theorem, letters)
    yield from format_state(theorem, letters)
    energy, index = letters["E"], letters["m"]
    lengths = f"{theorem['first']} + {theorem['step']}*{index}"
    eigenvalue = f"{theorem['constant']} + ({theorem['density']})*L"
    yield f"Then at each L = {lengths}, for {index} = 0, 1, ..., some choices give a state"
    yield "that is not zero. All give one that has only allowed configurations, and on those"
    yield f"{letters['H']} acts on it as {energy} = {eigenvalue}, and what the choices add."
    if has_tower_dependence(theorem, balls.ring):
        symbol, spacing = theorem["tower"], theorem["spacing"]
        yield f"That is meant of the coefficients of its series in {symbol}, with ({spacing}) times"
        yield f"the power added to {energy}. The proof does not say which powers occur."


def format_generators(theorem: Table, imaginary_unit: str) -> Iterator[str]:
    """Yield a line for each generator of `theorem`, with its relation and its ball."""
    if imaginary_unit != "i" and theorem["discs"]:
        yield f"Let {imaginary_unit} be the imaginary unit."
    for generator in theorem["generators"]:
        name = generator["name"]
        if name == theorem.get("tower"):
            description = "a formal variable"
        elif "root" in generator:
            description = f"a root of {name}^{len(generator['root'])}"
            for power, coefficient in enumerate(generator["root"]):
                if coefficient != "0":
                    description += f" + ({coefficient})*{name}^{power}"
        elif "inverse" in generator:
            description = f"1/({generator['inverse']})"
        else:
            description = "a number"
        if name in theorem["discs"]:
            real, imag, radius = theorem["discs"][name].split()
            description += f" within {radius} of {real} + {imag}*{imaginary_unit}"
        yield f"Let {name} be {description}."


def format_hamiltonian(theorem: Table, letters: dict[str, str]) -> Iterator[str]:
    """Yield the lines on the sites, the constraint and the terms. `letters` has the names of H and T."""
    boundary = "an open chain" if "ends" in theorem else "a ring"
    yield f"Take {boundary} of sites 0 to L-1, with {theorem['levels']} levels."
    for pattern in theorem["forbid"]:
        yield f"No run of sites may have the levels {pattern}, in that order."
    if theorem["odd"]:
        carrier = f"a term or {letters['T']}"
        yield f"The levels {theorem['odd']} hold an odd number of fermions, created in the order of sites."
        yield f"On a ring, one that {carrier} carries across the seam passes each other one, with a sign."
    locations = {
        "bulk": "wherever it fits",
        "disorder": "wherever it fits, each time with any coefficient",
        "left": "leftmost, if it fits",
        "right": "rightmost, if it fits",
    }
    for term in theorem["terms"]:
        yield f"{letters['H']} has a term {locations[term['place']]}; a dot is 1:"
        for phase, elements in enumerate(term["phases"]):
            summands = [f"({value})|{words.replace(' ', '><')}|" for words, value in elements.items()]
            operator = " + ".join(summands) or "0"
            yield f"  on {term['width']} site(s), the first {phase} modulo {len(term['phases'])}: {operator}"


def format_state(theorem: Table, letters: dict[str, str]) -> Iterator[str]:
    """Yield the lines on the tensors and the momentum. `letters` has the names of E, T and t."""
    yield "The amplitude is the trace of left, head, any number of cells, tail and right, as far as given:"
    tensors = {}
    for part in ("head", "cell", "tail"):
        for index, tensor in enumerate(theorem[part]):
            tensors[f"{part}{index}"] = tensor
    tensors.update(theorem.get("ends", {}))
    for name, tensor in tensors.items():
        for index, choice in enumerate(tensor["choices"]):
            energy_shift = f"adding {choice['energy']} to {letters['E']}"
            yield f"  {name} on {tensor['sites']} site(s), choice {index}, {energy_shift}:"
            for word, matrix in choice["matrices"].items():
                yield f"    {word or 'vector'}: {matrix}"
    if "phase" in theorem:
        translation, power = letters["T"], letters["t"]
        yield (
            f"The state is the sum of ({theorem['phase']})^{power} {translation}^{power} on that, "
            f"for {power} < L. {translation} moves each site one right."
        )
