"""Typesetting of a model's expressions as LaTeX, and of scalars as LaTeX, Unicode or ASCII.

Each fragment is returned with its precedence, and is bracketed wherever its position needs a higher one.
An exact value is typeset from its text in the file format, so stored entries need no SymPy.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, NamedTuple

from scarfinder.model.limits import MAX_EXPRESSION_CHARACTERS
from scarfinder.model.syntax import Node, parse_value
from scarfinder.render.escaping import GREEK
from scarfinder.render.symbol_table import (
    ADJOINT_NAMES,
    SymbolTable,
    format_ket_levels,
    format_letter,
    format_part_name,
    format_word_latex,
    format_word_text,
    simplify_site_index,
)

if TYPE_CHECKING:
    import sympy as sp

    from scarfinder.model.site import Site

type Style = Literal["latex", "unicode", "ascii"]
type ExactValue = sp.Expr | str | int | float  # a SymPy value, or the text or number that a file has for it

_SUPERSCRIPT_DIGITS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_ASCII_ARROWS = str.maketrans("↑↓", "ud")
_GREEK_NAMES = {letter: name for name, letter in GREEK.items()}


class Precedence(IntEnum):
    """How tightly a fragment binds. No fragment has BRACKETED, so that minimum always adds brackets."""

    SUM = 0
    SIGNED = 1
    PRODUCT = 2
    POWER = 3
    ATOM = 4
    BRACKETED = 5


class Fragment(NamedTuple):
    """Typeset `text`, and the `precedence` of its outermost operation."""

    text: str
    precedence: Precedence


@dataclass(frozen=True)
class _Context:
    """What the enclosing expression determines about a node.

    Attributes:
        in_model: The node is in a model's term, where a name that is not a parameter is an operator.
        j_value: The site that replaces j in an edge term, or None to print j.
        part_name: The part of the site that an operator acts on: "" for all, None if not yet known.
        defined_name: The operator being defined, whose name here means the built-in one.
        counters: The indices of the enclosing sums.
        in_root: The node is in the polynomial of root(...), where x is the unknown.
        in_exponent: The node is in an exponent, where a fraction is written with a slash.
    """

    in_model: bool = False
    j_value: Node | None = None
    part_name: str | None = None
    defined_name: str = ""
    counters: tuple[str, ...] = ()
    in_root: bool = False
    in_exponent: bool = False


@lru_cache(maxsize=8192, typed=True)
def _parse_tree(value: ExactValue) -> Node:
    """Return the syntax tree of `value`, or a node of the kind "omitted" if its text is too long to parse."""
    if isinstance(value, int | float | str):
        return parse_value(value)
    from scarfinder.model.scalars import format_scalar

    text = format_scalar(value)
    return parse_value(text) if len(text) <= MAX_EXPRESSION_CHARACTERS else Node("omitted")


def _join_summands(summands: Sequence[str]) -> str:
    """Join `summands` with +, or with - for one that starts with a minus sign."""
    signed = (f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in summands[1:])
    return "".join([*summands[:1], *signed])


class Typesetter:
    """Formats the expressions of one model and claim.

    Args:
        symbols: The symbol for each name and role.
        style: LaTeX for math mode, or plain text in Unicode or ASCII.
        site: Supplies the names of levels and parts. `format_word` requires it.
        name_roots: Print each root(...) as a letter, which `list_root_definitions` defines.
    """

    def __init__(
        self, symbols: SymbolTable, style: Style = "latex", site: Site | None = None, name_roots: bool = False
    ) -> None:
        self.symbols, self.style, self.site = symbols, style, site
        self.is_plain_text = style != "latex"
        self._root_names: dict[Node, str] | None = {} if name_roots else None
        self._number_cache: dict[Node, Fragment] = {}

    def format_number(self, value: ExactValue, min_precedence: Precedence = Precedence.SUM) -> str:
        """Return the scalar expression `value`, in brackets if it binds less tightly than `min_precedence`.

        With `name_roots`, each new root(...) in it is recorded for `list_root_definitions`.
        """
        node = _parse_tree(value)
        if node not in self._number_cache:
            self._number_cache[node] = self._visit(node, _Context())
        return self._add_brackets(self._number_cache[node], min_precedence)

    def format_expression(self, text: ExactValue, j_value: str | None = None, defined_name: str = "") -> str:
        """Return a model's term or operator definition `text` in LaTeX, with its structure as written.

        `j_value` is the site of an edge term. `defined_name` is the operator that `text` defines.
        """
        context = _Context(True, _parse_tree(j_value) if j_value else None, defined_name=defined_name)
        return self._format_node(_parse_tree(text), context)

    def format_linear_combination(self, terms: Iterable[tuple[ExactValue, str]], spaced: bool = False) -> str:
        """Return Σ coefficient · text over `terms`, without zero terms and factors of 1.

        Each text is a typeset product, or empty. If `spaced`, plain text multiplies with a space.
        """
        summands = []
        for coefficient, text in terms:
            factor = self.format_number(coefficient, Precedence.SIGNED if text else Precedence.SUM)
            if text and self.is_plain_text and factor == self.format_number(coefficient) and "/" in factor:
                factor = re.sub("^(-?)(.*)", r"\1(\2)", factor)  # 1/2·x could be read as 1/(2x)
            if factor == "0":
                continue
            if not text:
                summands.append(factor)
            elif factor in ("1", "-1"):
                summands.append(factor.removesuffix("1") + text)
            elif spaced and self.is_plain_text:
                summands.append(f"{factor} {text}")
            else:
                summands.append(self._multiply_texts(factor, text))
        return _join_summands(summands) or "0"

    def format_symbol(self, letter: str) -> str:
        """Return a `letter` from the symbol table in this style. Plain text has a prime for its tilde."""
        if self.style == "ascii":
            return _GREEK_NAMES.get(letter[0], letter[0]) + letter[1:].replace("~", "'")
        return letter.replace("~", "′") if self.is_plain_text else format_letter(letter)

    def format_role(self, role: str) -> str:
        """Return the symbol that the symbol table assigns to `role`, such as "H" or "psi"."""
        return self.format_symbol(self.symbols[role])

    def format_inline(self, formula: str) -> str:
        """Return `formula` for use in a sentence: in LaTeX, between dollar signs."""
        return formula if self.is_plain_text else f"${formula}$"

    def format_word(self, word: Iterable[int]) -> str:
        """Return the names of the levels `word` of consecutive sites."""
        assert self.site is not None
        format_levels = format_word_text if self.is_plain_text else format_word_latex
        text = format_levels([str(level) for level in word], self.site.level_names)
        return text.translate(_ASCII_ARROWS) if self.style == "ascii" else text

    def format_matrix(self, rows: Iterable[Iterable[ExactValue]]) -> str:
        """Return `rows` as a LaTeX pmatrix."""
        body = r" \\ ".join(" & ".join(map(self.format_number, row)) for row in rows)
        return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"

    def list_root_definitions(self) -> list[str]:
        """Return a clause that defines each root that has been given a letter so far."""
        clauses: list[str] = []
        root_names = self._root_names or {}
        while len(clauses) < len(root_names):  # formatting a polynomial may name a further root
            root, name = list(root_names.items())[len(clauses)]
            polynomial = self._format_node(root.children[0], _Context(in_root=True))
            approximation = self._format_node(root.children[1], _Context())
            clauses.append(f"${name}$ is the root of ${polynomial}$ nearest to ${approximation}$")
        return clauses

    def _add_brackets(self, fragment: Fragment, min_precedence: Precedence) -> str:
        """Return the text of `fragment`, in brackets if its precedence is below `min_precedence`."""
        if fragment.precedence >= min_precedence:
            return fragment.text
        is_tall = not self.is_plain_text and re.search(r"\\frac|\\sum|\\left", fragment.text)
        return rf"\left({fragment.text}\right)" if is_tall else f"({fragment.text})"

    def _format_node(self, node: Node, context: _Context, min_precedence: Precedence = Precedence.SUM) -> str:
        return self._add_brackets(self._visit(node, context), min_precedence)

    def _multiply_texts(self, first: str, second: str) -> str:
        """Return the product of the typeset factors `first` and `second`.

        A multiplication sign is always used in plain text, except in a form such as 2√3, and in LaTeX only
        before a number or a fraction.
        """
        first_is_integer = re.fullmatch("-?[0-9]+", first)
        if self.is_plain_text:
            if first_is_integer and second.startswith("√"):
                return first + second
            return first + ("*" if self.style == "ascii" else "·") + second
        if re.match(r"[0-9.]|\\frac", second):
            return rf"{first} \cdot {second}"
        return first + (" " if first_is_integer else r" \, ") + second

    def _visit(self, node: Node, context: _Context) -> Fragment:
        """Typeset `node`, without outer brackets."""
        match node.kind:
            case "number":
                return self._visit_number(node, context)
            case "name":
                return self._visit_name(node, context)
            case "index":
                return self._visit_index(node, context)
            case "call":
                return self._visit_call(node, context)
            case "power":
                return self._visit_power(node, context)
            case "product":
                return self._visit_product(node, context)
            case "sum":
                summands = [self._format_node(child, context, Precedence.SIGNED) for child in node.children]
                return Fragment(_join_summands(summands), Precedence.SUM)
            case "negate":
                operand = self._format_node(node.children[0], context, Precedence.PRODUCT)
                return Fragment(f"-{operand}", Precedence.SIGNED)
            case "dot":
                vectors = (self._format_node(child, context, Precedence.POWER) for child in node.children)
                return Fragment(r" \cdot ".join(vectors), Precedence.PRODUCT)
            case "cross":  # of low precedence, so that it is bracketed in any product
                vectors = (self._format_node(child, context, Precedence.POWER) for child in node.children)
                return Fragment(r" \times ".join(vectors), Precedence.SIGNED)
            case "omitted":
                notice = "(a number too long to print)"
                return Fragment(notice if self.is_plain_text else rf"\text{{{notice}}}", Precedence.ATOM)
        raise ValueError(f"cannot typeset a node of the kind {node.kind!r}")

    def _visit_number(self, node: Node, context: _Context) -> Fragment:
        """Typeset a literal, with a power of ten for an exponent such as e-3."""
        digits, _, exponent = node.text.lower().partition("e")
        if not exponent:
            return Fragment(digits, Precedence.ATOM)
        return self._visit(_parse_tree(f"{digits} * 10**({int(exponent)})"), context)

    def _visit_name(self, node: Node, context: _Context) -> Fragment:
        """Typeset the unindexed name `node`, as a constant, operator or scalar according to `context`."""
        name, symbols = node.text, self.symbols
        if name == "x" and context.in_root:
            return Fragment(self.format_role("x"), Precedence.ATOM)
        if name == "j" and context.j_value:
            return self._visit(context.j_value, replace(context, in_model=False))
        if name == "I":
            if self.style != "ascii" and not symbols.is_user_letter("i"):
                return Fragment("i", Precedence.ATOM)
            return Fragment("I" if self.is_plain_text else r"\sqrt{-1}", Precedence.ATOM)
        if name in ("pi", "π"):
            return Fragment(self.format_symbol("π"), Precedence.ATOM)
        if self._is_operator(node, context):
            return self._typeset_operator(name, context)
        if name in ADJOINT_NAMES and context.in_model and name not in symbols.parameters:
            return Fragment(r"\text{h.c.}", Precedence.ATOM)
        text = name if self.is_plain_text else symbols.scalars.get(name) or format_letter(name)
        if name in context.counters and name in symbols.shadowed_names:
            text = rf"\bar{{{text}}}"
        return Fragment(text, Precedence.ATOM)

    def _typeset_operator(self, name: str, context: _Context) -> Fragment:
        """Return the symbol of the operator `name`, underlined inside the definition that replaces it."""
        text = self.symbols.operators[name]
        if name == context.defined_name:
            text = rf"\underline{{{text}}}"
        return Fragment(text, Precedence.POWER if "^" in text else Precedence.ATOM)

    def _is_operator(self, node: Node, context: _Context) -> bool:
        """Return whether `node` itself is an operator in `context`: a name, an index or a ketbra(...)."""
        if node.kind != "name":
            return node.kind == "index" or node.text == "ketbra"
        is_scalar = node.text in self.symbols.parameters or (node.text == "x" and context.in_root)
        return context.in_model and node.text in self.symbols.operators and not is_scalar

    def _contains_operator(self, node: Node, context: _Context) -> bool:
        """Return whether `node` or a descendant outside root(...) is an operator in `context`."""
        if node.text == "root":
            return False
        return self._is_operator(node, context) or any(
            self._contains_operator(child, context) for child in node.children
        )

    def _visit_index(self, node: Node, context: _Context) -> Fragment:
        """Typeset the indexed operator `node` in `context`, with its site and its part as a subscript."""
        target, *indices = node.children
        labels = []
        if any(descendant.text == "j" for descendant in indices[0].iter_nodes()):
            site_index = simplify_site_index(indices.pop(0), context.j_value)
            labels.append(self._format_node(site_index, replace(context, in_model=False)))
        part_names = [index.text for index in indices]
        labels += [format_part_name(name, self.site) for name in part_names]
        context = replace(context, part_name="".join(part_names))
        if target.kind == "name":
            base = self._typeset_operator(target.text, context)
        else:
            min_precedence = Precedence.POWER if target.text == "ketbra" else Precedence.BRACKETED
            base = Fragment(self._format_node(target, context, min_precedence), Precedence.POWER)
        return Fragment(f"{base.text}_{{{', '.join(labels)}}}", base.precedence)

    def _is_vector(self, node: Node, context: _Context) -> bool:
        """Return whether the value of `node` is a vector, built from the built-in spin S."""
        if node.kind == "index" and node.children[0].kind == "name":
            node = node.children[0]
        elif node.kind == "name" and not self._is_operator(node, context):
            return False
        if node.kind == "name":
            return node.text == "S" and "S" not in self.symbols.defined_operators
        if node.kind == "product":
            return any(self._is_vector(factor, context) for factor in self._group_factors(node, context))
        if node.kind in ("sum", "negate", "index", "cross"):
            return any(self._is_vector(child, context) for child in node.children)
        return False

    def _group_factors(self, product: Node, context: _Context) -> list[Node]:
        """Return the factors of `product` except divisors, with adjacent vectors as "cross" or "dot".

        `product.text`, unless empty, has the sign before each factor. × binds more tightly than ·.
        """
        signs = product.text or "*" * len(product.children)
        crossed: list[Node] = []
        for sign, factor in zip(signs, product.children, strict=True):
            if sign == "×" and self._is_vector(crossed[-1], context) and self._is_vector(factor, context):
                crossed.append(Node("cross", children=(crossed.pop(), factor)))
            elif factor.kind != "invert":
                crossed.append(factor)
        grouped: list[Node] = []
        for factor in crossed:
            is_pair = grouped and self._is_vector(grouped[-1], context) and self._is_vector(factor, context)
            grouped.append(Node("dot", children=(grouped.pop(), factor)) if is_pair else factor)
        return grouped

    def _visit_product(self, node: Node, context: _Context) -> Fragment:
        """Typeset the product `node` in `context`.

        In LaTeX its divisors form a fraction with the scalar factors before the first operator. In plain text
        and in exponents they follow a slash.
        """
        first, *others = node.children
        if first.kind == "negate":
            unsigned = replace(node, children=(*first.children, *others))
            return self._visit(Node("negate", children=(unsigned,)), context)
        factors = self._group_factors(node, context)
        divisors = [child.children[0] for child in node.children if child.kind == "invert"]
        if not divisors:
            if [factor.kind for factor in factors] == ["cross"]:
                return self._visit(factors[0], context)
            return Fragment(self._format_factors(factors, context), Precedence.PRODUCT)
        if self.is_plain_text or context.in_exponent:
            if len(divisors) == 1:
                denominator = self._format_factors(divisors, context, Precedence.POWER)
            else:
                denominator = f"({self._format_factors(divisors, context)})"
            return Fragment(f"{self._format_factors(factors, context)}/{denominator}", Precedence.PRODUCT)
        operator_indices = (k for k, factor in enumerate(factors) if self._contains_operator(factor, context))
        scalar_count = next(operator_indices, len(factors))
        numerator, denominator = (
            self._format_factors(nodes, context, Precedence.PRODUCT if len(nodes) > 1 else Precedence.SUM)
            for nodes in (factors[:scalar_count], divisors)
        )
        text = rf"\frac{{{numerator or 1}}}{{{denominator}}}"
        if factors[scalar_count:]:
            text = self._multiply_texts(text, self._format_factors(factors[scalar_count:], context))
        return Fragment(text, Precedence.PRODUCT)

    def _format_factors(
        self, factors: Sequence[Node], context: _Context, min_precedence: Precedence = Precedence.PRODUCT
    ) -> str:
        """Return the product of `factors`, each in brackets if it is below `min_precedence`."""
        text = ""
        for factor in factors:
            fragment = self._visit(factor, context)
            # a/b·c could be read as a/(b·c)
            is_quotient = (
                fragment.precedence == Precedence.PRODUCT and "/" in fragment.text and len(factors) > 1
            )
            factor_text = self._add_brackets(fragment, Precedence.POWER if is_quotient else min_precedence)
            text = self._multiply_texts(text, factor_text) if text else factor_text
        return text

    def _visit_power(self, node: Node, context: _Context) -> Fragment:
        """Typeset the power `node` in `context`. SymPy's (-1)**(p/q) becomes the phase exp(iπp/q)."""
        base, exponent = node.children
        is_fractional = exponent.kind == "product" and exponent.children[-1].kind == "invert"
        if is_fractional and base == _parse_tree("-1"):
            fraction = [child for child in exponent.children if child != _parse_tree("1")]
            phase = Node("product", children=(*fraction, _parse_tree("I"), _parse_tree("pi")))
            return self._typeset_exponential(phase, context)
        return self._typeset_power(self._format_node(base, context, Precedence.ATOM), exponent, context)

    def _typeset_power(self, base: str, exponent: Node, context: _Context) -> Fragment:
        """Return the typeset `base` raised to `exponent`."""
        min_precedence = Precedence.ATOM if self.is_plain_text else Precedence.SUM
        text = self._format_node(exponent, replace(context, in_exponent=True), min_precedence)
        if self.style == "latex":
            superscript = f"^{{{text}}}"
        elif self.style == "ascii":
            superscript = f"**{text}"
        else:
            superscript = text.translate(_SUPERSCRIPT_DIGITS) if re.fullmatch("[0-9]+", text) else f"^{text}"
        return Fragment(base + superscript, Precedence.POWER)

    def _typeset_exponential(self, exponent: Node, context: _Context) -> Fragment:
        """Return e to the `exponent`, as exp(...) in plain text or if the user has taken the letter e."""
        if self.is_plain_text or self.symbols.is_user_letter("e"):
            return self._typeset_function("exp", [self._visit(exponent, context)])
        if exponent == _parse_tree(1):
            return Fragment("e", Precedence.ATOM)
        return self._typeset_power("e", exponent, context)

    def _typeset_function(self, name: str, arguments: Sequence[Fragment]) -> Fragment:
        """Return the call `name`(`arguments`), with an upright name in LaTeX."""
        argument_list = Fragment(", ".join(argument.text for argument in arguments), Precedence.SUM)
        bracketed = self._add_brackets(argument_list, Precedence.BRACKETED)
        if self.is_plain_text:
            return Fragment(name + bracketed, Precedence.ATOM)
        return Fragment(rf"\operatorname{{{name}}}{bracketed}", Precedence.POWER)

    def _visit_call(self, node: Node, context: _Context) -> Fragment:
        """Typeset the function call `node` in `context`, in mathematical notation if the function has one."""
        first = node.children[0]
        match node.text:
            case "exp":
                return self._typeset_exponential(first, context)
            case "root" if self._root_names is not None:
                new_name = f"{self.format_role('vartheta')}_{{{len(self._root_names) + 1}}}"
                return Fragment(self._root_names.setdefault(node, new_name), Precedence.ATOM)
            case "root":
                polynomial = self._visit(first, replace(context, in_root=True))
                return self._typeset_function("root", [polynomial, self._visit(node.children[1], context)])
            case "sqrt" if self.style == "unicode":
                min_precedence = Precedence.BRACKETED if first.kind == "call" else Precedence.ATOM
                return Fragment("√" + self._format_node(first, context, min_precedence), Precedence.POWER)
            case "sqrt" if self.style == "latex":
                return Fragment(rf"\sqrt{{{self._format_node(first, context)}}}", Precedence.POWER)
            case "dag":
                operand = self._format_node(first, context, Precedence.ATOM)
                return Fragment(operand + r"^{\dagger}", Precedence.POWER)
            case "ketbra":
                ket, bra = (self._format_levels(child, context) for child in node.children)
                return Fragment(rf"|{ket}\rangle\langle {bra}|", Precedence.POWER)
            case "sum":
                inner_context = replace(context, counters=(*context.counters, node.children[1].text))
                counter = self._format_node(node.children[1], inner_context)
                summand = self._format_node(first, inner_context, Precedence.PRODUCT)
                low, high = (self._format_node(child, context) for child in node.children[2:])
                return Fragment(rf"\sum_{{{counter} = {low}}}^{{{high}}} {summand}", Precedence.SUM)
        return self._typeset_function(node.text, [self._visit(child, context) for child in node.children])

    def _format_levels(self, node: Node, context: _Context) -> str:
        """Return an argument of ketbra(...): literal levels by their names, or else an expression."""
        if self.site and (node.kind == "text" or node.text.isdigit()):
            return format_ket_levels(node, self.site, context.part_name)
        return self._format_node(node, context)
