"""The equations of a readable proof hold for the tables that it prints, judged from the text alone."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest
from formula_parser import evaluate_formula

from scarfinder import explain, load_claim, prove
from scarfinder.render.relations import Algebra, FalseEquationError, Quantity

W, STEP = 0.7, 1e-4  # a tower's symbol, and the step of its derivative
TABLE = re.compile(r"(\w)(?:_\{([0-9,]+)\})?\^\{\[(.*?)\]\} = (.*)")


@dataclass
class TensorProduct:
    """A product of tensors: for each word of (level, choice), its matrix at W - STEP, W and W + STEP."""

    matrices: dict
    factors: tuple = ()  # each tensor's name and sites

    def __mul__(self, other):
        if not isinstance(other, TensorProduct):
            return TensorProduct({word: m * other for word, m in self.matrices.items()}, self.factors)
        pairs = ((u + v, a @ b) for u, a in self.matrices.items() for v, b in other.matrices.items())
        return TensorProduct(dict(pairs), self.factors + other.factors)

    __rmul__ = __mul__

    def __neg__(self):
        return self * -1

    def __add__(self, other):
        words = {*self.matrices, *other.matrices}
        return TensorProduct(
            {word: self.matrices.get(word, 0) + other.matrices.get(word, 0) for word in words}
        )


@dataclass
class Operator:
    """A linear map on `TensorProduct`, with the arithmetic that the formula parser uses."""

    apply: object

    def __mul__(self, other):
        return (
            self.apply(other)
            if isinstance(other, TensorProduct)
            else Operator(lambda t: self.apply(t) * other)
        )

    __rmul__ = __mul__

    def __neg__(self):
        return self * -1

    def __add__(self, other):
        return Operator(lambda t: self.apply(t) + (other * t))


def build_term_operator(term, j):
    """Return the operator of the model's `term` at the site `j`, which counts from the right if negative."""

    def apply(tensors):
        result = defaultdict(int)
        for block in term.phases[0]:
            for (word, matrix), ((bra, ket), value) in (
                (item, entry) for item in tensors.matrices.items() for entry in block.entries.items()
            ):
                sites = [j + offset for offset in block.sites]
                if tuple(word[site][0] for site in sites) == ket:
                    connected = list(word)
                    for site, level in zip(sites, bra, strict=True):
                        connected[site] = (level, word[site][1])
                    result[tuple(connected)] += complex(value) * matrix
        return TensorProduct(result)

    return Operator(apply)


def build_choice_energy_operator(name, energies):
    """Return the operator that multiplies by `energies`[choice] for the choice of the tensor `name`."""

    def apply(tensors):
        names, spans = zip(*tensors.factors, strict=True)
        site = sum(spans[: names.index(name)])
        return TensorProduct({word: m * energies[word[site][1]] for word, m in tensors.matrices.items()})

    return Operator(apply)


def parse_definitions(equations, claim):
    """Return the value of each printed name, from the tables in `equations` and the terms of `claim`."""
    tables, energies, known = defaultdict(dict), defaultdict(dict), {}

    def evaluate_matrix(text):
        return np.array(
            [np.atleast_2d(evaluate_formula(text, {"w": w} | known)) for w in (W - STEP, W, W + STEP)]
        )

    def split_choice(letter, subscript):
        """Return (tensor name, choice). The last subscript is a choice only if the tensor has energies."""
        *numbers, choice = (subscript or "1").split(",")
        name = letter + f"_{{{','.join(numbers)}}}" * bool(numbers)
        return (
            (name, int(choice)) if name in energies else (letter + f"_{{{subscript}}}" * bool(subscript), 1)
        )

    for equation in equations:
        if match := re.fullmatch(r"\\epsilon\((\w)_\{(?:([0-9]+),)?([0-9]+)\}\) = (.*)", equation):
            energies[match[1] + f"_{{{match[2]}}}" * bool(match[2])][int(match[3])] = evaluate_formula(
                match[4]
            )
        elif match := re.fullmatch(r"([A-Z]) = (\\begin.*)", equation):
            known[match[1]] = evaluate_formula(match[2])
    for equation in equations:
        if (match := TABLE.fullmatch(equation)) and "]" not in match[3] + match[4]:
            name, choice = split_choice(match[1], match[2])
            level_choices = re.findall(r"([0-9])\}?(?:_\{([0-9])\})?", match[3])
            word = tuple(
                (int(level), int(c or (1 if k else choice))) for k, (level, c) in enumerate(level_choices)
            )
            tables[name][word] = evaluate_matrix(match[4])
        elif match := re.fullmatch(r"(v_\{\\text\{\w+\}\}) = (.*)", equation):
            tables[match[1]][()] = evaluate_matrix(match[2])
    known = {name: TensorProduct(table, ((name, len(next(iter(table)))),)) for name, table in tables.items()}
    known |= {
        rf"\epsilon({name})": build_choice_energy_operator(name, values) for name, values in energies.items()
    }
    known |= {f"h_{{{j}}}": build_term_operator(claim.model.bulk[0], j) for j in range(9)}
    for edge, j in (("left", 0), ("right", -1)):
        known |= {
            rf"h_{{\text{{{edge}}}}}": build_term_operator(term, j) for term in getattr(claim.model, edge)
        }
    derivative = Operator(
        lambda t: TensorProduct({w: (m[2:] - m[:1]) / (2 * STEP) for w, m in t.matrices.items()})
    )
    return known | {
        "w": W,
        r"\partial_{w}": derivative,
        r"\Delta": claim.tower and complex(claim.tower.spacing),
    }


def compute_max_residual(equation, known, model):
    """Return the largest entry of the difference of the sides of `equation`, on allowed words."""
    left, right = (evaluate_formula(side, known) for side in equation.split(" = "))
    difference = left + -right if right else left
    return max(
        (
            np.abs(matrices[len(matrices) // 2]).max()
            for word, matrices in difference.matrices.items()
            if not any(
                all(level in allowed for (level, _), allowed in zip(word[k:], pattern, strict=False))
                for pattern in model.forbid
                for k in range(len(word) - len(pattern) + 1)
            )
        ),
        default=0,
    )


@pytest.mark.parametrize(
    "case",
    [
        "true/pxp-gamma12",
        "true/aklt-tower",
        "published/claims/aklt-arovas-a",
        "published/claims/spin3half-manifold",
    ],
)
def test_the_local_equations_hold_as_they_are_printed(cases, case):
    claim = load_claim(cases / f"{case}.toml")
    text = explain(prove(claim).certificate).markdown().replace("$$\n\n$${}", "")
    equations = [part for line in re.findall(r"\$\$(.*?)\$\$", text) for part in line.split(r", \qquad ")]
    known = parse_definitions(equations, claim)
    local_equations = [equation for equation in equations if r"\cdot (" in equation]
    assert len(local_equations) >= 2
    assert max(compute_max_residual(equation, known, claim.model) for equation in local_equations) < 1e-6
    corrupted = (
        equation.replace(" = ", " = 2 (") + ")"
        for equation in local_equations
        if not equation.endswith("= 0")
    )
    assert any(compute_max_residual(equation, known, claim.model) > 0.01 for equation in corrupted)


def test_an_equation_that_does_not_hold_cannot_be_printed():
    with pytest.raises(FalseEquationError, match="B = D"):
        Algebra(None, None).format_equation(Quantity("B", {(0, (), 0): 1}), Quantity("D", {(0, (), 0): 2}))
