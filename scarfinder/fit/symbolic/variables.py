"""Parameters and transcendental constants, as the variables of rational functions.

exp(-2*beta), cos(3/10), pi and sqrt(z) are each a power of some *generator* t, or a sum of such powers. A
state that exists at a transcendental value of t exists at nearby values too, so a constant can be varied like
a parameter.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from itertools import combinations

import sympy as sp
from flint import acb

from scarfinder.tensors.numeric import to_complex
from scarfinder.uniform.newton import FitError

_ELEMENTARY_FUNCTIONS = (sp.exp, sp.cos, sp.sin, sp.cosh, sp.sinh)
_MAX_RELATED_RATIO = 6  # two constants whose ratio is an integer up to this are multiples of one variable
_MAX_DENOMINATOR = 10**9


class VariableKind(Enum):
    """How a generator t depends on its argument x."""

    EXPONENTIAL = auto()  # t = exp(x)
    PHASE = auto()  # t = exp(i x)
    POWER = auto()  # t = x**(1/root_degree)


def _iter_spaced_primes(start: int) -> Iterator[int]:
    """Yield primes from `start` up to `_MAX_DENOMINATOR`, each at least 5% larger than the previous one."""
    prime = int(sp.nextprime(start - 1))
    while prime < _MAX_DENOMINATOR:
        yield prime
        prime = int(sp.nextprime(prime + prime // 20))


@dataclass(frozen=True)
class Variable:
    """The symbol `generator`, which denotes the function `kind` of the expression `argument`.

    The numerical value of `argument` is called the variable's *coordinate*.
    """

    generator: sp.Symbol
    kind: VariableKind
    argument: sp.Expr
    root_degree: int = 1

    def evaluate_generator(self, coordinate: complex) -> acb:
        """Return the generator's value at `coordinate`, at the working precision."""
        value = acb(coordinate)
        match self.kind:
            case VariableKind.POWER:
                return value if self.root_degree == 1 else value.root(self.root_degree)
            case VariableKind.PHASE:
                return (value * acb(0, 1)).exp()
            case VariableKind.EXPONENTIAL:
                return value.exp()

    def express_power(self, exponent: sp.Expr) -> sp.Expr:
        """Return generator**`exponent` in terms of `argument`, as a model file would write it."""
        if self.kind is VariableKind.POWER:
            return self.argument ** (exponent * sp.Rational(1, self.root_degree))
        return sp.exp(sp.expand(exponent * self.argument * (sp.I if self.kind is VariableKind.PHASE else 1)))

    def get_coordinate_scale(self, coordinate: complex) -> float:
        """Return the change of `coordinate` over which it or the generator changes by its own size."""
        scale = abs(coordinate) if self.kind is VariableKind.POWER else min(abs(coordinate), 1.0)
        return scale or 1.0

    def find_nearby_algebraic(
        self, coordinate: complex, tolerance: float, min_denominator: int
    ) -> tuple[sp.Expr, complex]:
        """Return a rational value of the generator, and its coordinate, close to `coordinate`.

        A phase gets a rational point of the unit circle, which keeps H Hermitian.

        The denominator of the fraction is the first of `_iter_spaced_primes` that meets `tolerance`.

        Args:
            coordinate: The coordinate to approximate.
            tolerance: The largest distance, relative to `get_coordinate_scale`.
            min_denominator: The smallest prime denominator to try.

        Raises:
            FitError: If no denominator up to `_MAX_DENOMINATOR` is close enough.
        """
        is_phase = self.kind is VariableKind.PHASE
        if is_phase:
            target = math.tan(coordinate.real / 2)
        else:
            target = complex(self.evaluate_generator(coordinate)).real
        for denominator in _iter_spaced_primes(min_denominator):
            numerator = round(target * denominator)
            if numerator % denominator == 0:
                numerator += 1
            value = ratio = sp.Rational(numerator, denominator)
            if is_phase:
                value = (1 - ratio**2 + 2 * sp.I * ratio) / (1 + ratio**2)
                winding_number = round(coordinate.real / (2 * math.pi))
                nearby = complex(2 * math.atan(ratio) + 2 * math.pi * winding_number)
            elif self.kind is VariableKind.EXPONENTIAL:
                nearby = cmath.log(float(ratio))
            else:
                nearby = complex(ratio**self.root_degree)
            if abs(nearby - coordinate) < tolerance * self.get_coordinate_scale(coordinate):
                return value, nearby
        raise FitError(f"no simple number lies near {self.express_power(sp.S.One)}")


def _is_exponential(atom: sp.Expr) -> bool:
    """Return whether `atom` is the constant e, or a call of exp, cos, sin, cosh or sinh."""
    return atom is sp.E or isinstance(atom, _ELEMENTARY_FUNCTIONS)


def _get_exponent(atom: sp.Expr) -> sp.Expr:
    """Return the x for which `atom` is exp(x), or a combination of exp(x) and exp(-x)."""
    if atom is sp.E:
        return sp.S.One
    return sp.expand(atom.args[0] * (sp.I if atom.func in (sp.cos, sp.sin) else 1))


def _rewrite_with_exponential(atom: sp.Expr, exponential: sp.Expr) -> sp.Expr:
    """Return `atom` as a rational function of `exponential`, which denotes exp(`_get_exponent(atom)`)."""
    if atom.func in (sp.cos, sp.cosh):
        return exponential / 2 + 1 / (2 * exponential)
    if atom.func in (sp.sin, sp.sinh):
        factor = -sp.I / 2 if atom.func is sp.sin else sp.S.Half
        return factor * exponential - factor / exponential
    return exponential


def _collect_atoms(expression: sp.Expr) -> set[sp.Expr]:
    """Return the outermost elementary functions in `expression`, and rational powers of symbols and π.

    Raises:
        FitError: If `expression` has a power with an irrational exponent.
    """
    if isinstance(expression, sp.CRootOf):
        return set()
    if _is_exponential(expression) or expression.is_Symbol or expression is sp.pi:
        return {expression}
    if expression.is_Pow and not expression.exp.is_Rational:
        raise FitError(f"{expression} is a power with an exponent that is not rational")
    if expression.is_Pow and (expression.base.is_Symbol or expression.base is sp.pi):
        return {expression}
    return set().union(*map(_collect_atoms, expression.args))


def _split_exponent(atom: sp.Expr) -> list[tuple[sp.Rational, sp.Expr]]:
    """Return the terms of the exponent of `atom` as (rational multiple, direction), except those in iπ."""
    terms = (term.as_coeff_Mul(rational=True) for term in sp.Add.make_args(_get_exponent(atom)))
    return [(multiple, direction) for multiple, direction in terms if direction != sp.I * sp.pi]


def _group_related_multiples(multiples: set[sp.Rational]) -> list[set[sp.Rational]]:
    """Partition `multiples` into groups linked by small integer ratios, such as {3/20, 3/10} and {7/10}."""
    import networkx as nx  # slow to import, and few models have such constants

    graph = nx.Graph()
    graph.add_nodes_from(multiples)
    for smaller, larger in combinations(sorted(multiples), 2):
        if (ratio := larger / smaller).is_Integer and ratio <= _MAX_RELATED_RATIO:
            graph.add_edge(smaller, larger)
    return sorted(nx.connected_components(graph), key=min)


@dataclass(frozen=True)
class VariableSet:
    """The `variables` of some expressions, and `substitutions` that write each atom in their generators."""

    variables: tuple[Variable, ...]
    substitutions: dict[sp.Expr, sp.Expr]

    @classmethod
    def from_expressions(
        cls, expressions: Iterable[sp.Expr], *, split_constants: bool = False
    ) -> VariableSet:
        """Choose variables in whose generators all `expressions` are rational functions.

        With `split_constants`, numbers such as exp(3/10) and exp(7/10) get independent variables. Without it,
        both are powers of exp(1/10).
        """
        atoms = sorted(set().union(*map(_collect_atoms, expressions)), key=sp.default_sort_key)
        multiples_by_direction: dict[sp.Expr, set[sp.Rational]] = defaultdict(set)
        root_degrees: dict[sp.Expr, int] = {}
        for atom in atoms:
            if _is_exponential(atom):
                for multiple, direction in _split_exponent(atom):
                    multiples_by_direction[direction].add(abs(multiple))
            else:
                base, exponent = atom.as_base_exp()
                root_degrees[base] = math.lcm(root_degrees.get(base, 1), exponent.q)

        power_variables = {
            base: Variable(sp.Dummy("t"), VariableKind.POWER, base, degree)
            for base, degree in root_degrees.items()
        }
        variables = list(power_variables.values())
        # Maps (multiple, direction) to exp(multiple·direction), written as a power of a generator.
        exponentials: dict[tuple[sp.Rational, sp.Expr], sp.Expr] = {}
        for direction, multiples in multiples_by_direction.items():
            angle = direction.as_coefficient(sp.I)
            should_split = split_constants and direction.is_number
            groups = _group_related_multiples(multiples) if should_split else [multiples]
            for group in groups:
                unit = reduce(sp.gcd, group)
                generator = sp.Dummy("t")
                if angle is None:
                    variables.append(Variable(generator, VariableKind.EXPONENTIAL, unit * direction))
                else:
                    variables.append(Variable(generator, VariableKind.PHASE, unit * angle))
                for multiple in group:
                    exponentials[multiple, direction] = generator ** (multiple / unit)

        substitutions = {}
        for atom in atoms:
            if not _is_exponential(atom):
                base, exponent = atom.as_base_exp()
                variable = power_variables[base]
                substitutions[atom] = variable.generator ** (exponent * variable.root_degree)
            elif terms := _split_exponent(atom):
                root_of_unity = sp.exp(
                    _get_exponent(atom) - sum(multiple * direction for multiple, direction in terms)
                )
                powers = [
                    exponentials[abs(multiple), direction] ** sp.sign(multiple)
                    for multiple, direction in terms
                ]
                substitutions[atom] = _rewrite_with_exponential(atom, root_of_unity * sp.Mul(*powers))
            else:
                substitutions[atom] = atom
        return cls(tuple(variables), substitutions)

    def rewrite_expression(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression`, one of those that this set was made from, as a function of the generators."""
        return expression.xreplace(self.substitutions)

    def evaluate_coordinates(
        self, symbol_values: Mapping[sp.Expr, sp.Expr] | None = None
    ) -> tuple[complex, ...]:
        """Return the coordinate of each variable, with `symbol_values` for the model's parameters."""
        return tuple(
            to_complex(variable.argument.xreplace(symbol_values or {})) for variable in self.variables
        )


def list_split_options(expressions: Collection[sp.Expr]) -> tuple[bool, ...]:
    """Return the values of `split_constants` to try in `VariableSet.from_expressions`, in order.

    The result is (True, False) if splitting gives `expressions` more variables, and otherwise (False,).
    """
    split = VariableSet.from_expressions(expressions, split_constants=True)
    joined = VariableSet.from_expressions(expressions, split_constants=False)
    return (True, False) if len(split.variables) > len(joined.variables) else (False,)
