"""A printed formula evaluates to the value of its expression, and no symbol has two meanings.

An expression is a pair: its fully bracketed text, and a function that returns its value.
"""

import cmath
import re
from collections import Counter

import numpy as np
import pytest
import sympy as sp
from formula_parser import (
    FUNCTIONS,
    BranchCutError,
    add,
    evaluate_formula,
    find_nearest_root,
    multiply,
    raise_to_power,
    require_off_branch_cut,
)
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sample_claims import build_claim

from scarfinder import explain, load_claim, prove, to_latex
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.scalars import parse_scalar
from scarfinder.render.document import split_equation
from scarfinder.render.escaping import GREEK
from scarfinder.render.symbol_table import SymbolTable
from scarfinder.render.typeset import Typesetter

STYLES = ("latex", "unicode", "ascii")
NAMES = [
    "J",
    "J3",
    "J_3",
    "Jz",
    "J_z",
    "Delta",
    "Δ",
    "δ1",
    "delta_1",
    "i",
    "e",
    "x",
    "z",
    "a_b",
    "ab",
    "Z",
    "S",
]
OPERATORS = ["Z", "Sx", "S", "O1", "J", "Delta"]
SITES = ["j", "j + 1", "j - 2"]
RANDOM = np.random.default_rng(0)
NUMBERS = {name: complex(*RANDOM.uniform(0.3, 1.2, 2)) for name in NAMES}
MATRICES = {
    f"{name}[{site}]": RANDOM.normal(size=(2, 2, 2)) @ [1, 1j] for name in OPERATORS for site in SITES
}
CUBIC = ("root(x**3 - x - 1, -0.7 + 0.6*I)", find_nearest_root(lambda x: x**3 - x - 1, -0.7 + 0.6j))
CONSTANTS = [
    ("1", 1),
    ("2", 2),
    ("3", 3),
    ("10", 10),
    ("0.25", 0.25),
    ("2e-1", 0.2),
    ("I", 1j),
    ("pi", np.pi),
]


def apply_operation(operation, *parts):
    """Return the expression that applies `operation`, a format string and a function, to `parts`."""
    pattern, function = operation
    return pattern.format(*(text for text, _ in parts)), lambda: function(*(value() for _, value in parts))


def generate_leaves(pairs):
    """Return a strategy for expressions that are one of the `pairs` (text, value)."""
    return st.sampled_from([(text, lambda value=value: value + 0j) for text, value in pairs])


RING_OPERATIONS = [
    ("({} + {})", add),
    ("({} - {})", lambda a, b: add(a, -b)),
    ("({} * {})", multiply),
    ("(-{} * {})", lambda a, b: multiply(-a, b)),
    ("({} * -{})", lambda a, b: multiply(a, -b)),
]
SCALAR_OPERATIONS = [
    ("({} / {})", lambda a, b: a * (1 / b)),
    ("({} ** {})", raise_to_power),
    ("({} ** -{})", lambda a, b: raise_to_power(a, -b)),
    ("(1 / {} / {})", lambda a, b: 1 / a / b),
    ("(2 / {} * {})", lambda a, b: 2 / a * b),
]
UNARY_OPERATIONS = [
    ("(-{})", lambda a: -a),
    ("({}**2)", lambda a: raise_to_power(a, 2 + 0j)),
    ("(+{})", lambda a: a),
]
CALLS = [(f"{name}({{}})", lambda a, f=f: f(require_off_branch_cut(a))) for name, f in FUNCTIONS.items()]
CALLS += [("((-1)**(2/3) * {})", lambda a: cmath.exp(2j * np.pi / 3) * a)]


def generate_applications(operations, *parts):
    """Return a strategy for one of `operations` applied to operands from the strategies `parts`."""
    return st.builds(apply_operation, st.sampled_from(operations), *parts)


scalars = st.recursive(
    generate_leaves(CONSTANTS) | generate_leaves([*NUMBERS.items(), CUBIC]),
    lambda part: (
        generate_applications(RING_OPERATIONS + SCALAR_OPERATIONS, part, part)
        | generate_applications(UNARY_OPERATIONS + CALLS, part)
    ),
    max_leaves=7,
)
terms = st.recursive(
    generate_leaves(MATRICES.items()) | scalars,
    lambda part: (
        generate_applications(RING_OPERATIONS, part, part)
        | generate_applications(UNARY_OPERATIONS, part)
        | generate_applications(SCALAR_OPERATIONS[:1], part, scalars)
    ),
    max_leaves=6,
)


def create_typesetter(style, names=NAMES):
    return Typesetter(SymbolTable({"parameters": dict.fromkeys(names, 1), "bulk": list(MATRICES)}), style)


def assert_round_trip(expression, render, names=NAMES, styles=STYLES):
    """Assert that in each of `styles`, the text from `render`(typesetter) has the value of `expression`."""
    try:
        value = expression[1]()
        assume(np.all(abs(value) < 1e6))
        for style in styles:
            typesetter = create_typesetter(style, names)
            known = {typesetter.format_number(name): NUMBERS[name] for name in names}
            latex = create_typesetter("latex", names)
            known |= {latex.format_expression(text): matrix for text, matrix in MATRICES.items()}
            assert len(known) == len(names) + len(MATRICES)
            text = render(typesetter)
            assert np.all(
                abs(add(evaluate_formula(text, known, style == "latex"), -value)) < 1e-6 * (1 + abs(value))
            ), text
    except BranchCutError, ZeroDivisionError, OverflowError:
        assume(False)


def select_names(text):
    """Return the parameter names for `text`: i and e only if used, since they change the constants."""
    return [name for name in NAMES if name not in "ie" or re.search(rf"\b{name}\b", text)]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(terms)
def test_a_term_round_trips(term):
    assert_round_trip(
        term, lambda typesetter: typesetter.format_expression(term[0]), select_names(term[0]), ["latex"]
    )


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None)
@given(scalars)
def test_a_scalar_round_trips(number):
    assert_round_trip(number, lambda typesetter: typesetter.format_number(number[0]), select_names(number[0]))


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    generate_applications(
        RING_OPERATIONS + SCALAR_OPERATIONS[:1],
        *[generate_leaves([*CONSTANTS, *NUMBERS.items(), CUBIC, ("sqrt(8)", 8**0.5)])] * 2,
    )
)
def test_an_exact_value_round_trips_alone_and_as_a_coefficient(expression):
    value = parse_scalar(expression[0], {name: sp.Symbol(name) for name in NAMES})
    assert_round_trip(expression, lambda typesetter: typesetter.format_number(value))
    total = (None, lambda: expression[1]() * (NUMBERS["J"] - NUMBERS["ab"] + 1))

    def render_combination(typesetter):
        parts = [
            (value, typesetter.format_number("J")),
            (-value, typesetter.format_number("ab")),
            (value, ""),
        ]
        return typesetter.format_linear_combination(parts, spaced=True)

    assert_round_trip(total, render_combination)


def test_the_formula_parser_is_sensitive_to_a_missing_bracket():
    known = {"a": 2, "b": 3}
    assert evaluate_formula(r"a \, (-3 b)", known) == -18
    assert evaluate_formula(r"a \, -3 b", known) == -7
    assert evaluate_formula("(1/2) a", known, latex=False) == 1
    assert evaluate_formula("1/2 a", known, latex=False) == 0.25


def test_a_product_is_not_printed_as_a_difference(cases):
    text = explain(prove(cases / "faults" / "lost-brackets.toml").certificate).latex()
    assert r"Z_{j} \, (-3 Z_{j + 1})" in text
    assert r"J \, (-2 Z_{j})" in text


def test_a_parameter_named_delta_renames_the_spacing_of_a_tower(cases):
    text = explain(prove(cases / "faults" / "two-deltas.toml").certificate).latex()
    assert r"\Omega = 2 \Delta" in text
    assert r"\Delta =" not in text


def test_a_long_equation_is_split_only_outside_brackets():
    lines = split_equation(r"h = a + \frac{b + c}{d} - (e + f) + \left(g - k\right)", 3)
    assert lines == ["h = a", r"{} + \frac{b + c}{d}", "{} - (e + f)", r"{} + \left(g - k\right)"]


def count_letters(document):
    """Return how often each unaccented letter occurs in the mathematics of the Markdown `document`."""
    formulas = " ".join(re.findall(r"\$+([^$]*)\$+", document))
    formulas = re.sub(r"\\(text|operatorname|math\w+|tilde|hat|begin|end)\{[^}]*\}", " ", formulas)
    return Counter(re.findall(r"\\[a-zA-Z]+|[a-zA-Z]", formulas))


def add_unused_parameter(claim, name):
    """Return `claim` in a model that has the further, unused parameter `name`."""
    model = claim.model.data
    return parse_claim(
        serialise_claim(claim), {**model, "parameters": {**model.get("parameters", {}), name: 7}}
    )


@pytest.mark.parametrize("case", ["true/spin1", "true/pxp-gamma12", "true/aklt-tower"])
def test_a_users_name_is_the_only_meaning_of_its_letter(cases, case):
    claim = load_claim(cases / f"{case}.toml")
    original_counts = count_letters(explain(prove(claim).certificate).markdown())
    names = [letter.lstrip("\\") for letter in original_counts if len(letter) == 1 or letter[1:] in GREEK]
    names = [name for name in names if name not in ("j", "L", "w", "x", "y", "z")]  # fixed, the claim's, axes
    assert len(names) > 10
    for name in names:
        claim = add_unused_parameter(claim, name)
    counts = count_letters(explain(prove(claim).certificate).markdown())
    assert {name: counts[name if len(name) == 1 else f"\\{name}"] for name in names} == dict.fromkeys(
        names, 1
    )


def test_a_symbol_is_distinct_from_an_axis_and_from_a_summation_index():
    model = {"spin": 1, "bulk": "sum(r * Sz[j+r], r, 1, 2)"}
    text = to_latex(build_claim(model, [{"1": "r + z"}], symbols=["r", "z"]))
    assert r"\sum_{\bar{r} = 1}^{2} \bar{r} \, S^{\mathrm{z}}_{j + \bar{r}}" in text
    assert "= r + z" in text


def test_a_parameter_and_an_operator_of_one_name_get_distinct_symbols():
    model = {
        "levels": 2,
        "bulk": ["n * n[j] + L[j]"],
        "parameters": {"n": 2},
        "operators": {"L": "P", "P": "2*P"},
    }
    text = to_latex(build_claim(model, [{"1": [[1]]}], energy="2*L"))
    assert r"n \, \hat{n}_{j} + \hat{L}_{j}" in text
    assert r"P = 2 \underline{P}" in text


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("S[j] · (S[j+1] × S[j+2])", r"A \cdot (B \times C)"),
        ("S[j].(S[j+1] × S[j+2])", r"A \cdot (B \times C)"),
        ("S[j] · S[j+1] × S[j+2]", r"A \cdot (B \times C)"),
        ("-S[j] × S[j+1] · S[j+2] / 2", r"-\frac{1}{2} \, (A \times B) \cdot C"),
        ("2 × S[j] * S[j+1]", r"2 A \cdot B"),
    ],
)
def test_a_cross_product_of_spins_is_not_printed_as_a_scalar_product(term, expected):
    printed = Typesetter(SymbolTable({"bulk": term})).format_expression(term)
    for letter, site in zip("ABC", ("j", "j + 1", "j + 2"), strict=True):
        printed = printed.replace(rf"\mathbf{{S}}_{{{site}}}", letter)
    assert printed == expected
