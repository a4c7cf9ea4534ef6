"""The syntax of expressions, forbidden patterns and words. Text is parsed, and is never executed.

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/" | "×") signed)*
    signed  = ("+" | "-") signed | power
    power   = indexed ("." indexed)? ("**" signed)?
    indexed = atom ("[" sum ("," name)? "]")?
    atom    = number | quoted word | "h.c." | "√" atom | name | name "(" sum ("," sum)* ")" | "(" sum ")"

A word lists the levels of neighbouring sites, and a pattern such as "1*x" may also have wildcards.
This module does not import SymPy, so that the typesetter starts quickly.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from scarfinder.errors import NAME_RULE, InputError, quote_value
from scarfinder.model import limits

type Pattern = tuple[frozenset[int], ...]  # for each site, the levels that match
type NodeKind = Literal[
    "number",
    "text",
    "name",
    "call",
    "index",
    "dot",
    "power",
    "negate",
    "invert",
    "sum",
    "product",
    "cross",
    "omitted",
]

# Maps the micro, ohm and increment signs, which keyboards produce, to the Greek letters that they resemble.
GREEK_LOOKALIKES = str.maketrans("\u00b5\u2126\u2206", "μΩΔ")
_PASTED_SIGNS: dict[int, str | int] = {
    **GREEK_LOOKALIKES,
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d"), "-"),
    **dict.fromkeys(map(ord, "⨯✕"), "×"),
    **str.maketrans({"⋅": "·", "∗": "*"}),
    **dict.fromkeys(map(ord, "÷\u2044\u2215"), "/"),
    **dict.fromkeys(map(ord, "“”"), '"'),
    **str.maketrans({"↑": "up", "↓": "dn"}),
    **dict.fromkeys(map(ord, "\u200b\ufeff"), " "),
}
# Regular expressions for ambiguous pasted text, with the advice for each.
_AMBIGUOUS_SIGNS = {
    r"(?<![\w.^*])[0-9]+[·⋅][0-9]+(?![\w.^]|\*\*)": "a decimal takes a point, and a product takes *",
    r"∗\s*[*∗+]|\*∗|(?<![*\s])[*∗]\s+[-+\u2212]\s": "write dag(...) for a conjugate, and ** for a power",
    r"√\s*[^\W\d]\w*?\s*(?:\^|\*\*|[⁰¹²³⁴⁵⁶⁷⁸⁹])": "write sqrt(...) to show where the root ends",
}
_SUPERSCRIPT_TO_ASCII = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SLASHED_FRACTION = re.compile(r"(?<![\w.])([0-9]+)\u2044([0-9]+)(?![\w.])")

NAME = re.compile(r"[^\W\d⁰¹²³⁴⁵⁶⁷⁸⁹][^\W⁰¹²³⁴⁵⁶⁷⁸⁹]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_ADJOINT = re.compile(r"[hH]\. ?[cC]\b\.?")
_WORD = re.compile(r""""[^"]*"|(?<![\w)\]])'[^']*'""")
_TOKEN = re.compile(rf"{_ADJOINT.pattern}|{_WORD.pattern}|{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_TOKEN_SYNONYMS = {"^": "**", "·": "*"}
_TOKEN_HINTS = {
    "'": NAME_RULE,
    "′": NAME_RULE,
    "%": "write (-1)**j or cos(2*pi*j/3) for a period",
    "{": "write a site as X[j+1]",
    "†": "write dag(...) or + hc for a conjugate",
    ",": "a decimal takes a point",
}

_PRECEDENCE = {"sum": 0, "product": 1, "invert": 1, "negate": 2, "power": 3, "dot": 4, "index": 5}
_ATOM_PRECEDENCE = 6


class _InfixSigns(NamedTuple):
    """The sign that joins the operands of a sum or a product, its inverse, and the inverse's node kind."""

    direct: str
    inverse: str
    inverse_kind: NodeKind


_INFIX_SIGNS = {"sum": _InfixSigns("+", "-", "negate"), "product": _InfixSigns("*", "/", "invert")}


@dataclass(frozen=True)
class Node:
    """A node of a syntax tree.

    Attributes:
        kind: The operation. Only the typesetter creates "cross", and "omitted" for a value too long to print.
        text: The digits of a number, a quoted word, a name, or the function of a call. A product with a ×
            has one character for each factor: × where that sign precedes the factor, else *.
        children: The operands. Those of an index are the target, the site and optionally the part.
    """

    kind: NodeKind
    text: str = ""
    children: tuple[Node, ...] = ()

    def iter_nodes(self) -> Iterator[Node]:
        """Yield this node and all its descendants in pre-order."""
        yield self
        for child in self.children:
            yield from child.iter_nodes()

    def is_call(self, function: str) -> bool:
        """Return whether the node is a call of `function`."""
        return self.kind == "call" and self.text == function


class _Parser:
    """A recursive-descent parser of one expression, with a method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        matches = list(_TOKEN.finditer(text))
        self.text = text
        self.tokens = [_TOKEN_SYNONYMS.get(match[0], match[0]) for match in matches] + [""]  # "" is the end
        self.columns = [match.start() + 1 for match in matches] + [len(text) + 1]
        self.position = 0
        self.depth = 0

    def accept_token(self, *choices: str) -> str | None:
        """Consume and return the next token if it is one of `choices`; otherwise return None."""
        token = self.tokens[self.position]
        if token not in choices:
            return None
        self.position += 1
        return token

    def require_token(self, token: str) -> None:
        """Consume the closing bracket `token`, or the end of the text for "", or raise InputError."""
        if self.accept_token(token) is None:
            raise self.create_error(f'"{token}"' if token else "an operation", follows_operand=True)

    def create_error(self, expected: str, follows_operand: bool = False) -> InputError:
        """Return the error for finding the next token instead of `expected`, with a hint if one applies.

        `follows_operand` says that an operand was just parsed, so that a missing * can be suggested.
        """
        token = self.tokens[self.position]
        starts_operand = token in ("(", "√") or NAME.match(token) or _NUMBER.match(token)
        hint = _TOKEN_HINTS.get(token)
        if follows_operand and starts_operand:
            hint = "write * between factors, and I for the imaginary unit"
        actual = quote_value(token) if token else "the end"
        position = f"character {self.columns[self.position]} of {quote_value(self.text)}"
        message = f"expected {expected} but found {actual} at {position}"
        return InputError(f"{message}; {hint}" if hint else message)

    def parse_infix(self, kind: Literal["sum", "product"], parse_operand: Callable[[], Node]) -> Node:
        """Parse operands joined by the signs of `kind`. A single operand is returned as it is."""
        direct, inverse, inverse_kind = _INFIX_SIGNS[kind]
        accepted_signs = (direct, inverse, "×") if kind == "product" else (direct, inverse)
        operands = [parse_operand()]
        signs = "*"
        while sign := self.accept_token(*accepted_signs):
            operand = parse_operand()
            operands.append(Node(inverse_kind, children=(operand,)) if sign == inverse else operand)
            signs += "×" if sign == "×" else "*"
        if len(operands) == 1:
            return operands[0]
        return Node(kind, signs if "×" in signs else "", tuple(operands))

    def parse_sum(self) -> Node:
        """Parse products joined by + and -."""
        return self.parse_infix("sum", lambda: self.parse_infix("product", self.parse_signed))

    def parse_signed(self) -> Node:
        """Parse a power with any leading signs; raise InputError beyond MAX_NESTING."""
        self.depth += 1
        if self.depth > limits.MAX_NESTING:
            raise InputError(f"the expression is nested deeper than the limit of {limits.MAX_NESTING}")
        sign = self.accept_token("+", "-")
        node = self.parse_signed() if sign else self.parse_power()
        self.depth -= 1
        return Node("negate", children=(node,)) if sign == "-" else node

    def parse_power(self) -> Node:
        """Parse an indexed atom, with an optional scalar product `.` and an optional exponent."""
        node = self.parse_indexed()
        if self.accept_token("."):
            node = Node("dot", children=(node, self.parse_indexed()))
        if self.accept_token("**"):
            node = Node("power", children=(node, self.parse_signed()))
        return node

    def parse_indexed(self) -> Node:
        """Parse an atom with an optional [site] or [site, part]."""
        node = self.parse_atom()
        if not self.accept_token("["):
            return node
        children = [node, self.parse_sum()]
        if self.accept_token(","):
            part_name = self.tokens[self.position]
            if not NAME.fullmatch(part_name):
                raise self.create_error("the name of a part")
            children.append(Node("name", part_name))
            self.position += 1
        self.require_token("]")
        return Node("index", children=tuple(children))

    def parse_atom(self) -> Node:
        """Parse a number, a quoted word, h.c., a √, a name, a call or a bracketed sum."""
        token = self.tokens[self.position]
        if self.accept_token("("):
            node = self.parse_sum()
            self.require_token(")")
            return node
        if token == "√" and self.tokens[self.position + 1] != "√":
            self.position += 1
            return Node("call", "sqrt", (self.parse_atom(),))
        for pattern, leaf in (
            (_NUMBER, Node("number", token)),
            (_WORD, Node("text", token[1:-1])),
            (_ADJOINT, Node("name", "h.c.")),
        ):
            if pattern.fullmatch(token):
                self.position += 1
                return leaf
        if not NAME.fullmatch(token):
            raise self.create_error("a value")
        self.position += 1
        if not self.accept_token("("):
            return Node("name", token)
        arguments = [self.parse_sum()]
        while self.accept_token(","):
            arguments.append(self.parse_sum())
        self.require_token(")")
        return Node("call", token, tuple(arguments))


def _normalise_signs(text: str) -> str:
    """Replace the pasted Unicode signs in `text` by the grammar's; raise InputError if ambiguous."""
    for pattern, advice in _AMBIGUOUS_SIGNS.items():
        if match := re.search(pattern, text):
            raise InputError(
                f"{quote_value(match[0])} at character {match.start() + 1} is ambiguous; {advice}"
            )
    text = _SLASHED_FRACTION.sub(r"(\1/\2)", text).translate(_PASTED_SIGNS)
    return _SUPERSCRIPT.sub(lambda match: f"^({match[0].translate(_SUPERSCRIPT_TO_ASCII)})", text)


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Node:
    """Return the syntax tree of `text`, or raise InputError with the position of the syntax error."""
    if len(text) > limits.MAX_EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression is longer than the limit of {limits.MAX_EXPRESSION_CHARACTERS:,} characters"
        )
    parser = _Parser(_normalise_signs(text))
    node = parser.parse_sum()
    parser.require_token("")
    return node


def parse_value(value: object) -> Node:
    """Return the syntax tree of a `value` from a file, which is a number or the text of an expression."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a number or an expression in quotes, not {quote_value(value)}")
    if isinstance(value, int) and value.bit_length() > 4 * limits.MAX_DIGITS:
        raise limits.create_size_error()
    text = str(value)
    limits.add_steps(1 + len(text) // 4)
    return parse_expression(text)


def _format_infix(node: Node) -> str:
    """Return the text of a sum or a product, without enclosing brackets."""
    direct, inverse, inverse_kind = _INFIX_SIGNS[node.kind]
    precedence = _PRECEDENCE[node.kind] + 1
    signs = node.text or direct * len(node.children)
    text = format_expression(node.children[0], precedence)
    for sign, operand in zip(signs[1:], node.children[1:], strict=True):
        if operand.kind == inverse_kind:
            sign, operand = inverse, operand.children[0]
        text += f" {sign} {format_expression(operand, precedence)}"
    return text


def format_expression(node: Node, min_precedence: int = 0) -> str:
    """Return text that parses as `node`, in brackets if its precedence is below `min_precedence`."""
    children = node.children
    signed, indexed = _PRECEDENCE["negate"], _PRECEDENCE["index"]
    match node.kind:
        case "sum" | "product":
            text = _format_infix(node)
        case "index":
            indices = (format_expression(index).replace(" ", "").replace(",", ", ") for index in children[1:])
            text = f"{format_expression(children[0], _ATOM_PRECEDENCE)}[{', '.join(indices)}]"
        case "call":
            text = f"{node.text}({', '.join(map(format_expression, children))})"
        case "power":
            text = f"{format_expression(children[0], indexed)}**{format_expression(children[1], signed)}"
        case "dot":
            text = f"{format_expression(children[0], indexed)}.{format_expression(children[1], indexed)}"
        case "negate":
            text = f"-{format_expression(children[0], signed)}"
        case "text":
            text = f'"{node.text}"'
        case _:
            text = node.text
    return f"({text})" if _PRECEDENCE.get(node.kind, _ATOM_PRECEDENCE) < min_precedence else text


def parse_level(text: str, level_count: int) -> int:
    """Return the level that `text` names, or raise InputError unless it is from 0 to `level_count` - 1."""
    if not (text.isascii() and text.isdigit() and len(text) <= 2 and int(text) < level_count):
        raise InputError(f"{quote_value(text)} is not a level from 0 to {level_count - 1}")
    return int(text)


def split_sites(text: str, level_count: int) -> list[str]:
    """Split the word or pattern `text` into one string for each site; InputError if it is malformed.

    Each character is a site, unless `text` has spaces, which then separate the sites. If `level_count`
    exceeds 10, a trailing space counts too, so "11 " is one site.
    """
    has_spaces = text.split() != [text] if level_count > 10 else len(text.split()) > 1
    sites = text.split() if has_spaces else list(text.strip())
    if level_count <= 10 and (any(len(site) > 1 for site in sites) or "," in sites):
        raise InputError(
            f'{quote_value(text)} is not one sequence of sites; write several patterns as ["11", "1*1"]'
        )
    if not 1 <= len(sites) <= limits.MAX_RANGE:
        raise InputError(f"{quote_value(text)} must span from 1 to the limit of {limits.MAX_RANGE} sites")
    return sites


def parse_pattern(text: object, level_count: int) -> Pattern:
    """Return the set of matching levels for each site of the pattern `text`, out of `level_count` levels.

    x matches any level but 0, and * any level.
    """
    if not isinstance(text, str):
        raise InputError(f"write a pattern in quotes, as in {quote_value(text)}")
    return _parse_pattern_text(text, level_count)


@lru_cache(maxsize=4096)  # a model with many ketbras repeats its words
def _parse_pattern_text(text: str, level_count: int) -> Pattern:
    """Return `parse_pattern(text, level_count)` for a string, cached."""
    wildcards = {"x": frozenset(range(1, level_count)), "*": frozenset(range(level_count))}
    return tuple(
        wildcards.get(site.lower()) or frozenset([parse_level(site, level_count)])
        for site in split_sites(text, level_count)
    )


def format_word(word: Sequence[int], level_count: int) -> str:
    """Return the levels in `word` as text, separated by spaces if `level_count` exceeds 10."""
    return (" " if level_count > 10 else "").join(map(str, word))


def format_pattern(pattern: Pattern, level_count: int) -> str:
    """Return `pattern` as text. A set of levels that no wildcard matches is written as {1,3}."""
    wildcards = {frozenset(range(1, level_count)): "x", frozenset(range(level_count)): "*"}

    def format_levels(matching: frozenset[int]) -> str:
        listed = ",".join(map(str, sorted(matching)))
        return listed if len(matching) == 1 else wildcards.get(matching, f"{{{listed}}}")

    return (" " if level_count > 10 else "").join(map(format_levels, pattern))
