"""A family of models H(θ) = Σ f_k(θ) H_k, with constant *components* H_k and real *couplings* θ.

The solver works with the *weights* w = f / N, where N is proportional to the norm of the off-diagonal part of
H(θ). Shrinking H or making it diagonal then does not lower the residual, so those trivial solutions do not
attract the solver.

If Q is conserved, an eigenstate of H - μQ with no definite charge is a whole tower of H. A family
`with_charges` therefore has one auxiliary coupling μ for each charge of the model.

An array named `couplings` has one entry for each of `ModelFamily.symbols`: the user's couplings, then the
auxiliary ones. A *member* of the family is the model at one value of θ.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
import sympy as sp
from flint import acb, ctx

from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.predicates import is_real
from scarfinder.fit.coefficients import with_coefficients, with_term
from scarfinder.model.automaton import count_configurations
from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.io import load_model
from scarfinder.model.model import Model
from scarfinder.model.operators import build_one_site_operator
from scarfinder.model.scalars import parse_scalar
from scarfinder.model.syntax import GREEK_LOOKALIKES
from scarfinder.model.terms import Term, list_distinct_elements
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.numeric import to_complex
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    DOUBLE_ROOT_TOLERANCE,
    GENERIC_COUPLING_OFFSET,
    LOCUS_TANGENT_STEP,
    MAX_COUPLING_DISTANCE,
    RANK_TOLERANCE,
)
from scarfinder.uniform.equation import LocalEquation

MAX_COUPLINGS = 32
_MAX_BOUND = 1e100  # its square must not overflow
_MAX_RING_DIMENSION = 300_000  # of the ring on which the components' inner products are computed


@dataclass(frozen=True)
class Coupling:
    """A real parameter of the model, to be solved for between `low` and `high`."""

    name: str
    low: float = -math.inf
    high: float = math.inf

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)


def format_checkpoint_identity(couplings: Sequence[Coupling]) -> str:
    """Return the text that identifies `couplings` in a checkpoint. Stored checkpoints depend on its form."""
    items = [f"Coupling(name={each.name!r}, low={each.low!r}, high={each.high!r})" for each in couplings]
    return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"


def _parse_bound(text: str, default: float) -> float:
    """Return the real value of the expression `text`, or `default` if `text` is blank."""
    if not text.strip():
        return default
    value = parse_scalar(text)
    if not is_real(value) or not abs(to_complex(value)) < _MAX_BOUND:
        raise InputError(f"LOW and HIGH must be real numbers below {_MAX_BOUND:g}, not {quote_value(text)}")
    return to_complex(value).real


def _parse_coupling(text: str) -> Coupling:
    """Parse `text` as NAME or NAME=LOW:HIGH, where a blank bound is infinite. Raise InputError if invalid."""
    name, has_range, bounds = text.partition("=")
    if has_range and bounds.count(":") != 1:
        raise InputError("expected NAME or NAME=LOW:HIGH, as in g=0:2")
    low_text, _, high_text = bounds.partition(":")
    low, high = _parse_bound(low_text, -math.inf), _parse_bound(high_text, math.inf)
    if not low < high:
        raise InputError("LOW must be less than HIGH; to fix a parameter, use --set")
    return Coupling(name.strip().translate(GREEK_LOOKALIKES), low, high)


def _collect_symbols(terms: Iterable[Term]) -> set[sp.Symbol]:
    """Return the free symbols in the matrix elements of `terms`."""
    return {symbol for element in list_distinct_elements(terms) for symbol in element.free_symbols}


def parse_couplings(model: Model, texts: Sequence[str]) -> tuple[Coupling, ...]:
    """Return the couplings that `texts` describe, each as NAME or NAME=LOW:HIGH.

    Raises:
        InputError: If a name is not a parameter of the bulk terms of `model`, or occurs in its disorder.
    """
    if len(texts) > MAX_COUPLINGS:
        raise InputError(f"more than the limit of {MAX_COUPLINGS} parameters", place="tune")
    couplings: dict[str, Coupling] = {}
    for text in texts:
        with locate_errors(place=f"tune {quote_value(text)}"):
            coupling = _parse_coupling(text)
            if couplings.setdefault(coupling.name, coupling) != coupling:
                raise InputError(f"{coupling.name} is given twice")
    with locate_errors(place="tune"):
        symbolic_model = model.with_symbols(couplings)
    bulk_symbols = _collect_symbols(symbolic_model.bulk)
    disorder_symbols = _collect_symbols(symbolic_model.disorder)
    for name, coupling in couplings.items():
        if coupling.symbol in disorder_symbols:
            raise InputError(f"{name} occurs in a disorder term, which cannot be tuned", place="tune")
        if coupling.symbol not in bulk_symbols:
            raise InputError(f"no bulk term depends on {name}, so no value of it is special", place="tune")
    return tuple(couplings.values())


@dataclass(frozen=True)
class ModelFamily:
    """The Hamiltonian of `model` as a function of `couplings`.

    With `with_charges`, it also depends on a chemical potential for each conserved U(1) charge.
    """

    model: Model
    couplings: tuple[Coupling, ...]
    with_charges: bool = False

    @cached_property
    def _symbolic_model(self) -> Model:
        """The normalised model, with a symbol for each coupling."""
        return compute_energy_frame(self.model.with_symbols(self.names)).normalised_model

    @property
    def names(self) -> list[str]:
        """The names of the user's couplings, without the auxiliary ones."""
        return [coupling.name for coupling in self.couplings]

    @cached_property
    def symbols(self) -> list[sp.Symbol]:
        """The symbols of the couplings, then those of the auxiliary ones, whose names no file can use."""
        auxiliary = [sp.Symbol(f"charge {index}") for index in range(len(self.charges))]
        return [coupling.symbol for coupling in self.couplings] + auxiliary

    @cached_property
    def components(self) -> dict[sp.Expr, Model]:
        """A mapping from each function f_k, starting with 1, to a model whose Hamiltonian is -H_k.

        The local equation needs that sign. Disorder terms are excluded.
        """

        @cache
        def split_by_function(element: sp.Expr) -> dict[sp.Expr, sp.Expr]:
            """Return the negated coefficient of each function of the couplings in a matrix `element`."""
            coefficients: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
            for summand in sp.Add.make_args(sp.expand(element) if element.free_symbols else element):
                number, function = summand.as_independent(*map(sp.Symbol, self.names), as_Add=False)
                coefficients[function] -= number
            return dict(coefficients)

        def build_component(function: sp.Expr) -> Model:
            return with_coefficients(
                model, lambda element: split_by_function(element).get(function, sp.S.Zero), repr(function)
            )

        model = self._symbolic_model.drop_seam_sign().drop_disorder()
        elements = list_distinct_elements(model.bulk)
        functions = {function for element in elements for function in split_by_function(element)}
        ordered_functions = [sp.S.One, *sorted(functions - {sp.S.One}, key=sp.default_sort_key)]
        components = {function: build_component(function) for function in ordered_functions}
        for symbol, charge in zip(self.symbols[len(self.couplings) :], self.charges, strict=True):
            phases = tuple(
                build_one_site_operator({(level, level): sp.Integer(q) for level, q in enumerate(site)})
                for site in charge.tolist()
            )
            components[symbol] = with_term(build_component(symbol), Term(symbol.name, "", 0, 0, phases))
        return components

    @cached_property
    def _derivatives(self) -> list[sp.Expr]:
        """The expressions df_k/dθ_i, flattened with i varying fastest."""
        return [function.diff(symbol) for function in self.components for symbol in self.symbols]

    def evaluate_expressions(self, expressions: Sequence[sp.Expr], couplings: np.ndarray) -> np.ndarray:
        """Return the values of `expressions` at `couplings`, as a real array if all of them are real.

        `couplings` may omit the auxiliary couplings if `expressions` do not contain them.
        """
        value_by_symbol = dict(zip(self.symbols, couplings.tolist(), strict=False))

        def evaluate_one(expression: sp.Expr) -> complex:
            # This is an inner loop, and nearly every expression is one of the first two kinds.
            if expression.is_Symbol:
                return value_by_symbol[expression]
            if expression.is_Rational:
                return expression.p / expression.q
            with ctx.workprec(64):
                balls = {symbol: acb(value) for symbol, value in value_by_symbol.items()}
                return complex(evaluate_ball(expression, balls))

        values = np.array([evaluate_one(expression) for expression in expressions])
        return values if values.imag.any() else values.real

    def evaluate_functions(self, couplings: np.ndarray) -> np.ndarray:
        """Return f(θ) at `couplings`, of shape (component,)."""
        return self.evaluate_expressions(list(self.components), couplings)

    def parse_expression(self, text: str) -> sp.Expr:
        """Parse `text`, in which the names of the couplings may occur."""
        return parse_scalar(text, dict(zip(self.names, self.symbols, strict=False)))

    def compute_function_jacobian(self, couplings: np.ndarray) -> np.ndarray:
        """Return df/dθ at `couplings`, of shape (component, coupling)."""
        return self.evaluate_expressions(self._derivatives, couplings).reshape(len(self.components), -1)

    def _compute_squared_norms(self, function_values: np.ndarray) -> tuple[float, float]:
        """Return the squared norms of the off-diagonal and of the traceless part of Σ f_k H_k.

        `function_values` is f, of shape (component,).
        """
        with np.errstate(all="ignore"):
            off_diagonal, traceless = (
                float(abs(np.vdot(function_values, gram @ function_values))) for gram in self.gram_matrices
            )
        return off_diagonal, traceless

    @cached_property
    def _norm_factor(self) -> float:
        """The constant ratio of N to the off-diagonal norm, which makes a typical H / N of order one."""
        couplings = self._choose_generic_couplings(self.centre, self.scales / 2)
        off_diagonal, traceless = self._compute_squared_norms(self.evaluate_functions(couplings))
        return min(traceless / off_diagonal, MAX_COUPLING_DISTANCE**2) ** 0.5 if off_diagonal > 0 else 1.0

    def compute_norm(self, couplings: np.ndarray) -> float:
        """Return the normalisation N at `couplings`."""
        off_diagonal, _ = self._compute_squared_norms(self.evaluate_functions(couplings))
        return self._norm_factor * off_diagonal**0.5

    def compute_weights(self, couplings: np.ndarray) -> np.ndarray | None:
        """Return w = f / N at `couplings`, of shape (component,), or None if H is diagonal or undefined."""
        function_values = self.evaluate_functions(couplings)
        off_diagonal, traceless = self._compute_squared_norms(function_values)
        if not ACCUMULATED_ROUNDING_TOLERANCE * traceless < off_diagonal < math.inf:
            return None
        return function_values / (self._norm_factor * off_diagonal**0.5)

    def compute_weight_jacobian(self, couplings: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return dw/dθ, of shape (component, coupling), given the `weights` at `couplings`."""
        jacobian = self.compute_function_jacobian(couplings) / self.compute_norm(couplings)
        log_norm_gradient = self._norm_factor**2 * (weights.conj() @ self.gram_matrices[0] @ jacobian).real
        return jacobian - np.outer(weights, log_norm_gradient)

    @cached_property
    def gram_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrices tr(H_k† H_l) of the components' off-diagonal parts, and of their traceless parts.

        Each has shape (component, component). The trace is over a short ring, and is divided by its length
        and by its number of configurations.

        Raises:
            ProblemTooLargeError: If that ring has too many configurations.
        """
        model = self._symbolic_model
        length = math.ceil((model.width + 1) / model.period) * model.period
        state_count = count_configurations(model, length, "ring")
        if state_count > _MAX_RING_DIMENSION:
            raise ProblemTooLargeError(f"more than {_MAX_RING_DIMENSION:,} configurations of {length} sites")
        matrices = [build_sparse_hamiltonian(each, length, "ring")[1] for each in self.components.values()]
        diagonals = np.array([matrix.diagonal() - matrix.diagonal().mean() for matrix in matrices])
        for matrix in matrices:
            matrix.setdiag(0)
        off_diagonal = np.array([[bra.conj().multiply(ket).sum() for ket in matrices] for bra in matrices])
        traceless = off_diagonal + diagonals.conj() @ diagonals.T
        return off_diagonal / (state_count * length), traceless / (state_count * length)

    @cached_property
    def _centre_and_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The arrays `centre` and `scales`, each of shape (coupling,).

        `centre` minimises the norm of H, and changing one coupling by its scale adds a term of that norm.
        Neither depends on a coupling's zero or unit. A coupling that enters H nonlinearly has the midpoint
        and the half-width of its range instead, or 0 and 1 if the range is unbounded.
        """
        low, high = self._ranges.T
        gram = self.gram_matrices[1]
        is_linear = np.array(
            [all(f == symbol or not f.has(symbol) for f in self.components) for symbol in self.symbols]
        )
        centre = np.array(
            [(a + b) / 2 if math.isfinite(b - a) else 0 for a, b in self._ranges.tolist()], dtype=float
        )
        scales = np.where(~is_linear & np.isfinite(high - low), high - low, 1)
        generic_couplings = self._choose_generic_couplings(np.clip(centre, low, high), np.ones(len(low)))
        origin = np.where(is_linear, 0, generic_couplings)
        origin_values = self.evaluate_functions(origin)
        jacobian = self.compute_function_jacobian(origin)[:, is_linear]

        # Minimise the norm of H over the linear couplings, with the columns scaled to unit norm.
        hessian = (jacobian.conj().T @ gram @ jacobian).real
        column_norms = np.where(np.diagonal(hessian) > 0, np.diagonal(hessian), 1) ** 0.5
        gradient = (jacobian.conj().T @ gram @ origin_values).real / column_norms
        scaled_hessian = hessian / column_norms / column_norms[:, None]
        centre[is_linear] = -np.linalg.lstsq(scaled_hessian, gradient, rcond=RANK_TOLERANCE)[0] / column_norms
        centre = np.clip(centre, low, high)

        centre_values = origin_values + jacobian @ centre[is_linear]
        centre_norm = abs(np.vdot(centre_values, gram @ centre_values)) ** 0.5
        origin_norm = abs(np.vdot(origin_values, gram @ origin_values)) ** 0.5
        if not centre_norm > DOUBLE_ROOT_TOLERANCE * origin_norm:  # all of H is tuned, and vanishes there
            centre_norm = column_norms.max(initial=1)
        scales[is_linear] = centre_norm / column_norms
        return centre, np.minimum(scales, (high - low) / 2)

    @property
    def centre(self) -> np.ndarray:
        """The couplings about which random starts are drawn."""
        return self._centre_and_scales[0]

    @property
    def scales(self) -> np.ndarray:
        """The natural unit of each coupling, in which steps and tolerances are measured."""
        return self._centre_and_scales[1]

    @cached_property
    def _ranges(self) -> np.ndarray:
        """The range of each coupling, of shape (coupling, 2). An angle with no range gets one period."""
        ranges = np.array([(-math.inf, math.inf)] * len(self.symbols))
        for index, coupling in enumerate(self.couplings):
            ranges[index] = coupling.low, coupling.high
            shift = {coupling.symbol: coupling.symbol + 2 * sp.pi}
            if np.isinf(ranges[index]).all() and all(
                sp.expand(function.xreplace(shift)) == function for function in self.components
            ):
                ranges[index] = GENERIC_COUPLING_OFFSET - math.pi, GENERIC_COUPLING_OFFSET + math.pi
        return ranges

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds, of shape (2, coupling). Large values replace infinite ones."""
        default_bounds = self.centre + MAX_COUPLING_DISTANCE * np.outer([-1, 1], self.scales)
        return np.where(np.isinf(self._ranges.T), default_bounds, self._ranges.T)

    def clip_couplings(self, couplings: np.ndarray) -> np.ndarray:
        """Clip `couplings` to slightly beyond `bounds`, so that a solution on a bound is reachable."""
        margins = LOCUS_TANGENT_STEP * self.scales
        return np.clip(couplings, self.bounds[0] - margins, self.bounds[1] + margins)

    def is_in_range(self, couplings: np.ndarray, tolerance: float) -> bool:
        """Return whether `couplings` lie within `bounds`, up to `tolerance` in units of `scales`."""
        excess = np.abs(couplings - np.clip(couplings, *self.bounds))
        return bool((excess <= tolerance * self.scales).all())

    def draw_couplings(self, rng: np.random.Generator) -> np.ndarray:
        """Return random couplings, each heavy-tailed about `centre` or uniform in its finite range."""
        low, high = self._ranges.T
        offset = self.scales * rng.standard_t(3, len(low)) * rng.choice((0.3, 1.2)) / len(low) ** 0.5
        is_inside = (low < self.centre + offset) & (self.centre + offset < high)
        near_centre = self.centre + np.where(is_inside, offset, -offset)
        is_uniform = np.isfinite(high - low) & (
            (rng.random() < 0.4) | (near_centre < low) | (near_centre > high)
        )
        return np.where(is_uniform, rng.uniform(*self.bounds), near_centre)

    def _choose_generic_couplings(self, centre: np.ndarray, scales: np.ndarray, seed: int = 0) -> np.ndarray:
        """Return pseudo-random couplings in range, each about its entry of `scales` from `centre`.

        Each is above `centre` if its range allows, so that square roots of it stay real. `seed` fixes the
        values.
        """
        low, high = self._ranges.T
        factors = np.random.default_rng(seed).uniform(0.3, 1.2, len(low))
        steps = np.minimum(scales, (high - low) / 3) * factors
        return np.where(centre + steps < high, centre + steps, centre - steps)

    def sample_model(self, seed: int) -> tuple[np.ndarray, Model]:
        """Return generic rational couplings, fixed by `seed`, as floats, and the normalised model at them."""
        couplings = self._choose_generic_couplings(self.centre, self.scales, seed)
        values = {
            symbol: sp.Rational(sp.Float(value, precision=24))
            for symbol, value in zip(self.symbols, couplings, strict=True)
        }
        model = with_coefficients(
            self._symbolic_model, lambda element: element.xreplace(values), repr(values)
        )
        return np.array(list(values.values()), dtype=float), model

    @cached_property
    def generic_model(self) -> Model:
        """The normalised model at generic couplings, which has only the symmetries that all members share."""
        family = ModelFamily(self.model, self.couplings) if self.with_charges else self
        return family.sample_model(0)[1]

    @cached_property
    def charges(self) -> np.ndarray:
        """The diagonal U(1) charges of all members, of shape (charge, site of the period, level).

        It is empty unless the family is `with_charges`.
        """
        if not self.with_charges:
            return np.zeros((0, 1, self.model.levels), dtype=int)
        symmetry = find_onsite_symmetry(self.generic_model)
        return symmetry.charges[(symmetry.moduli == 0) & (symmetry.bases is None)]

    def build_model(self, values: Mapping[str, object]) -> Model:
        """Return the user's model at the exact couplings `values`. Raise InputError if not Hermitian."""
        return load_model(self.model, values)

    def get_equation(self, site_count: int, sites_per_tensor: int = 1) -> LocalEquation:
        """Return the local equation for a cell of `site_count` sites, whose multipliers are the weights."""
        return _build_equation(self, site_count, sites_per_tensor)


@lru_cache(maxsize=64)
def _build_equation(family: ModelFamily, site_count: int, sites_per_tensor: int) -> LocalEquation:
    """Return the local equation in which only the disorder is fixed, and each component has a multiplier."""
    zero_model = with_coefficients(family.generic_model, lambda element: sp.S.Zero, "empty")
    fixed_model = replace(zero_model, disorder=family.generic_model.disorder)
    operators = [component.bulk for component in family.components.values()]
    return LocalEquation(fixed_model, site_count, sites_per_tensor, operators, unit=1)
