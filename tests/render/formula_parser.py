"""An independent parser and evaluator of printed formulas. It shares no code with the typesetter.

A value is a complex number or a NumPy array. Juxtaposed factors are multiplied, and in plain text they bind
more tightly than a division does, so that a missing bracket changes the value.
"""

import cmath
import re

import numpy as np

FUNCTIONS = {name: getattr(cmath, name) for name in ("exp", "cos", "sin", "cosh", "sinh", "tanh", "sqrt")}
_NUMBER = r"[0-9]+\.?[0-9]*|\.[0-9]+"
_DECORATION = re.compile(r"\\(left|right|big|Big)\b|\\[,;]")


class BranchCutError(Exception):
    """The argument is so near the negative real axis that rounding would decide the value."""


def require_off_branch_cut(z):
    """Return `z` without a negative zero, or raise BranchCutError if it is next to the branch cut."""
    if z.real < 0 and 0 < abs(z.imag) < -1e-9 * z.real:
        raise BranchCutError
    return complex(z.real, z.imag + 0.0)


def multiply(a, b):
    return a @ b if np.ndim(a) and np.ndim(b) else a * b


def add(a, b):
    """Return `a` + `b`, where a scalar next to a matrix is that multiple of the identity."""
    if np.ndim(a) != np.ndim(b):
        a, b = (x if np.ndim(x) else x * np.eye(len(y)) for x, y in ((a, b), (b, a)))
    return a + b


def raise_to_power(base, exponent):
    if np.ndim(base):
        return np.linalg.matrix_power(base, round(exponent.real))
    return require_off_branch_cut(base) ** exponent


def find_nearest_root(polynomial, near):
    """Return the root nearest to `near` of the function `polynomial`, of degree at most 7."""
    samples = [polynomial(cmath.exp(2j * cmath.pi * k / 8)) for k in range(8)]
    coefficients = np.round(np.fft.fft(samples) / 8, 9).real
    return complex(min(np.roots(coefficients[::-1]), key=lambda root: abs(root - near)))


class FormulaParser:
    """A recursive-descent parser that evaluates `text` as it goes.

    `known` has the value of each printed name. Inside root(...), any other name is the unknown.
    """

    def __init__(self, text, known, latex):
        self.latex, self.unknown = latex, None
        self.text = _DECORATION.sub(" ", text) if latex else text
        self.known = {"i": 1j, "e": cmath.e, r"\pi": cmath.pi, "π": cmath.pi} | dict(known)
        self.known |= {} if latex else {"I": 1j, "pi": cmath.pi}
        self.position = 0

    def match_next(self, pattern):
        """Return the match of `pattern` at the current position, without consuming it."""
        return re.compile(rf"\s*({pattern})").match(self.text, self.position)

    def accept(self, pattern):
        """Consume and return the text that matches `pattern`, or return None."""
        if token := self.match_next(pattern):
            self.position = token.end()
        return token and token[1]

    def require(self, pattern):
        assert (token := self.accept(pattern)) is not None, f"{pattern} at {self.position} of {self.text}"
        return token

    def parse_formula(self):
        value = self.parse_sum()
        self.require("$")
        return value

    def parse_sum(self):
        value = -self.parse_product() if self.accept("-") else self.parse_product()
        while sign := self.accept("[-+]"):
            value = add(value, self.parse_product() * (1 if sign == "+" else -1))
        return value

    def parse_product(self):
        value = self.parse_juxtaposition()
        while sign := self.accept(r"\\cdot\b|[*·/]"):
            value = (
                value / self.parse_juxtaposition()
                if sign == "/"
                else multiply(value, self.parse_juxtaposition())
            )
        return value

    def parse_juxtaposition(self):
        value = self.parse_power()
        while not self.match_next(r"[-+*·/)},=&]|\\cdot\b|\\\\|\\end|$"):
            assert not self.match_next(r"[0-9.]|\\frac"), f"two numbers run together in {self.text}"
            value = multiply(value, self.parse_power())
        return value

    def parse_power(self):
        value = self.parse_atom()
        if digits := self.accept("[⁰¹²³⁴⁵⁶⁷⁸⁹]+"):
            return raise_to_power(
                value, complex(int(digits.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))))
            )
        if self.accept(r"\^\{\\dagger\}"):
            return np.conj(value).T
        if self.accept(r"\^|\*\*"):
            return raise_to_power(
                value, self.parse_group() if self.latex and self.match_next("{") else self.parse_atom()
            )
        return value

    def parse_group(self, brackets="{}"):
        self.require(re.escape(brackets[0]))
        value = self.parse_sum()
        self.require(re.escape(brackets[1]))
        return value

    def parse_atom(self):
        if number := self.accept(_NUMBER):
            return complex(number)
        if self.match_next(r"\("):
            return self.parse_group("()")
        if self.accept(r"\\frac"):
            return self.parse_group() / self.parse_group()
        if self.accept(r"\\sqrt|√"):
            return cmath.sqrt(require_off_branch_cut(self.parse_group() if self.latex else self.parse_atom()))
        if self.accept(r"\\begin\{pmatrix\}"):
            return self.parse_matrix()
        names = "|".join([*FUNCTIONS, "root"])
        if call := self.accept(rf"\\operatorname\{{(?:{names})\}}" if self.latex else rf"(?:{names})(?=\()"):
            name = re.sub(r".*\{|\}", "", call)
            return (
                self.parse_root()
                if name == "root"
                else FUNCTIONS[name](require_off_branch_cut(self.parse_group("()")))
            )
        return self.parse_name()

    def parse_name(self):
        for name in sorted(self.known, key=len, reverse=True):
            is_word = re.search(r"\\[a-zA-Z]+$", name) if self.latex else len(name) > 1 or name.islower()
            if self.accept(re.escape(name) + "(?![a-zA-Z_])" * bool(is_word and name[-1].isalnum())):
                return self.known[name]
        assert self.unknown is not None, f"an unknown name at {self.position} of {self.text}"
        self.require(r"\\tilde\{.\}|[a-z]['′]?")
        return self.unknown

    def parse_matrix(self):
        rows = [[self.parse_sum()]]
        while sign := self.accept(r"&|\\\\"):
            if sign != "&":
                rows.append([])
            rows[-1].append(self.parse_sum())
        self.require(r"\\end\{pmatrix\}")
        return np.array(rows)

    def parse_root(self):
        """Parse the arguments of root(...), by parsing its polynomial again at each sample point."""
        self.require(r"\(")
        start = self.position

        def evaluate_polynomial(x):
            self.position, self.unknown = start, x
            return self.parse_sum()

        evaluate_polynomial(1j)
        self.require(",")
        near, end = self.parse_sum(), self.position
        value = find_nearest_root(evaluate_polynomial, near)
        self.position, self.unknown = end, None
        self.require(r"\)")
        return value


def evaluate_formula(text, known=(), latex=True):
    """Return the value of the LaTeX or plain `text`, with the value of each printed name in `known`."""
    return FormulaParser(text, known, latex).parse_formula()
