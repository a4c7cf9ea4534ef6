"""The printed form of each name, site and level, chosen so that no symbol on a page has two meanings.

The user's names have priority. Each gets the form that a paper would give it (Delta as Δ, J3 as J₃), unless
another name already has that form. A role is the meaning of a symbol of the generated text, such as the
Hamiltonian, and is written as a placeholder: @H, @E, @psi. A role gets another letter if a user's name has
its usual one. Levels are named by their content, as in ↑↓.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TYPE_CHECKING, Any, Literal

from scarfinder.model.syntax import Node, parse_value, split_sites
from scarfinder.render.escaping import GREEK, MATH_COMMANDS, escape_latex

if TYPE_CHECKING:
    from scarfinder.model.site import Site


ADJOINT_NAMES = ("hc", "h.c.")

# Each role, with the letters that may replace its own. The last resort is its own with a tilde, written ~.
_ROLE_ALTERNATIVES = {
    **dict.fromkeys(("H", "E", "Pi", "P", "A", "F", "G", "T", "v", "sigma", "tau", "s"), ""),
    **dict.fromkeys(("O", "Q", "K", "R", "M", "U", "u", "y", "nu"), ""),
    **{"psi": "Psi", "h": "f", "g": "f", "xi": "zeta", "x": "z", "vartheta": "rho", "n": "p q"},
    **{"Delta": "Omega Lambda", "k": "q kappa", "t": "r", "c": "b", "epsilon": "eta", "phi": "chi"},
    **{"Phi": "Xi", "a": "alpha", "m": "r p", "lambda": "mu"},
}
_RESERVED_LETTERS = ("L", "j", "π")
_MATRIX_LETTERS = "BDCWVJNSXZ"
_BUILT_IN_OPERATORS = {
    **{f"S{axis}": f"S^{{{sign}}}" for axis, sign in zip("xyzpm", "xyz+-", strict=True)},
    **{"Cdag": r"C^{\dagger}", "Bdag": r"B^{\dagger}", "Id": r"\mathbf{1}", "S": r"\mathbf{S}"},
}
_TERM_KEYS = ("bulk", "left", "right", "disorder", "forbid")
_SUBSCRIPT_PATTERNS = (r"([^_]+)_([^\W_]+)", r"(.+?)([0-9]+)", r"(.+?)([xyz]{1,2})", r"(.+)()")

type _Usage = Literal["operator", "counter", "unknown"]


def _is_single_letter(text: str) -> bool:
    return text in GREEK.values() or (len(text) == 1 and text.isascii() and text.isalpha())


def _split_subscript(name: str) -> tuple[str, str]:
    """Return (letter, subscript), as ("δ", "1") for "delta_1", or (`name`, "") if it has no such form."""
    for pattern in _SUBSCRIPT_PATTERNS:
        if match := re.fullmatch(pattern, name):
            stem = GREEK.get(match[1], match[1])
            if _is_single_letter(stem):
                return stem, match[2]
    return name, ""


def _format_upright_character(character: str) -> str:
    """Return math-mode LaTeX for `character`, which differs from that of every other character."""
    if character in MATH_COMMANDS:
        return f"{{{MATH_COMMANDS[character]}}}"
    if character.isascii() and character.isalnum():
        return character
    if character == "_":
        return r"\_"
    text = escape_latex(character)
    is_accented = text.startswith("{\\") and unicodedata.normalize("NFKC", character) == character
    return rf"\text{{{text if is_accented else f'[U+{ord(character):04X}]'}}}"


def format_upright_name(name: str) -> str:
    """Return any `name` in upright math-mode LaTeX. Distinct names give distinct results."""
    return rf"\mathrm{{{''.join(map(_format_upright_character, name))}}}"


def format_letter(letter: str) -> str:
    """Return math-mode LaTeX for a Latin or Greek `letter`, with a tilde for each trailing ~.

    Any other text is set upright.
    """
    if letter.endswith("~"):
        return rf"\tilde{{{format_letter(letter[:-1])}}}"
    return MATH_COMMANDS.get(letter, letter) if _is_single_letter(letter) else format_upright_name(letter)


def _format_scalar_name(name: str) -> str:
    """Return the LaTeX that a paper would use for the parameter or symbol `name`, as J_{3} for J3."""
    stem, subscript = _split_subscript(name)
    if not subscript:
        return format_letter(stem)
    if not re.fullmatch("[0-9xyz]+", subscript):
        subscript = format_upright_name(subscript)
    return f"{format_letter(stem)}_{{{subscript}}}"


def _iter_expressions(model_data: Mapping[str, Any]) -> Iterator[str]:
    """Yield the operator expressions of a model file, which excludes forbidden patterns and matrices."""
    for key in _TERM_KEYS:
        value = model_data.get(key, [])
        texts = value if isinstance(value, list) else [value]
        yield from (text for text in texts if isinstance(text, str) and (key != "forbid" or "[" in text))
    yield from (text for text in model_data.get("operators", {}).values() if isinstance(text, str))


def _iter_name_usages(node: Node, bound_names: frozenset[str] = frozenset()) -> Iterator[tuple[str, _Usage]]:
    """Yield (name, usage) for each name under `node`, except `bound_names` and those in site indices.

    The usage is "operator" for an indexed name, "counter" for the index of a sum(...), and otherwise
    "unknown". A name may be yielded several times.
    """
    if node.kind == "call" and node.text == "root":
        bound_names |= {"x"}
    if node.kind == "call" and node.text == "sum" and len(node.children) > 1:
        yield node.children[1].text, "counter"
    if node.kind == "name" and node.text not in bound_names:
        yield node.text, "unknown"
    if node.kind == "index" and node.children[0].kind == "name":
        yield node.children[0].text, "operator"
    for child in node.children[:1] if node.kind == "index" else node.children:
        yield from _iter_name_usages(child, bound_names)


def _sort_shortest_first(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (len(name), name))


class SymbolTable:
    """The symbols for one model and claim. `table["H"]` is the letter that has the role H.

    Args:
        model_data: The parsed model file.
        claim_symbols: The names of the claim's further symbols.

    Attributes:
        scalars: The LaTeX of each parameter, symbol and summation index.
        operators: The LaTeX of each operator that the model uses. A name may be in `scalars` too.
        parameters: The names that are scalars inside the model's expressions.
        defined_operators: The names in the model's [operators] table.
        shadowed_names: The parameters and symbols that are also the index of a sum(...).
    """

    def __init__(self, model_data: Mapping[str, Any], claim_symbols: Iterable[str] = ()) -> None:
        usages = {
            pair for text in _iter_expressions(model_data) for pair in _iter_name_usages(parse_value(text))
        }
        counters = {name for name, usage in usages if usage == "counter"}
        declared_scalars = {*model_data.get("parameters", {}), *claim_symbols}
        self.defined_operators = set(model_data.get("operators", {}))
        self.parameters = {*model_data.get("parameters", {}), *counters}
        self.shadowed_names = counters & declared_scalars
        self.scalars: dict[str, str] = {}
        self.operators: dict[str, str] = {}
        self._used_letters = set(_RESERVED_LETTERS)

        for name in _sort_shortest_first(declared_scalars | counters):
            self._add_scalar(name)
        scalar_letters = set(self._used_letters)
        other_names = {*self.parameters, "j", "I", "pi", "π", *ADJOINT_NAMES}
        operator_names = {name for name, usage in usages if usage == "operator" or name not in other_names}
        operator_names |= self.defined_operators
        for name in _sort_shortest_first(operator_names):
            self._add_operator(name, scalar_letters, operator_names)
        has_projector = self.operators.get("P") == "P" and "P" not in self.defined_operators
        self._roles = self._assign_roles(has_projector and not isinstance(model_data.get("site"), Mapping))

    def _add_scalar(self, name: str) -> None:
        """Assign LaTeX to the scalar `name`: upright if its usual form is taken or uses a reserved letter."""
        latex, (stem, _) = _format_scalar_name(name), _split_subscript(name)
        is_ambiguous = latex in self.scalars.values() or stem in _RESERVED_LETTERS
        self.scalars[name] = format_upright_name(name) if is_ambiguous else latex
        self._used_letters.add(stem)

    def _add_operator(self, name: str, scalar_letters: set[str], operator_names: set[str]) -> None:
        """Assign LaTeX to the operator `name`, with a hat if its letter is among `scalar_letters`.

        It gets no subscript, which is reserved for the site.
        """
        is_redefined = name[0] in self.defined_operators or (name == "Id" and name in self.defined_operators)
        built_in = None if is_redefined else _BUILT_IN_OPERATORS.get(name)
        if built_in and name[-1] in scalar_letters:  # the axis of S^z must not read as a power of a user's z
            built_in = built_in.replace(f"{{{name[-1]}}}", f"{{{format_upright_name(name[-1])}}}")
        stem = name[0] if built_in else GREEK.get(name, name)
        latex = built_in or format_letter(stem)
        if stem != name and not built_in and stem in operator_names:
            latex = format_upright_name(name)
        if name in self.scalars or stem in scalar_letters or latex in self.scalars.values():
            base, caret, superscript = latex.partition("^")
            latex = rf"\hat{{{base}}}{caret}{superscript}"
        self.operators[name] = latex
        self._used_letters.add(stem)

    def _assign_roles(self, shares_projector: bool) -> dict[str, str]:
        """Return an unused letter for each role. With `shares_projector`, the role P is the model's own P."""
        defaults = {role: GREEK.get(role, role) for role in _ROLE_ALTERNATIVES}
        roles = {role: letter for role, letter in defaults.items() if letter not in self._used_letters}
        if shares_projector:
            roles["P"] = "P"
        self._used_letters |= set(defaults.values())
        for role, alternatives in _ROLE_ALTERNATIVES.items():
            if role not in roles:
                candidates = (GREEK.get(name, name) for name in [*alternatives.split(), f"{defaults[role]}~"])
                roles[role] = next(letter for letter in candidates if letter not in self._used_letters)
                self._used_letters.add(roles[role])
        return roles

    def __getitem__(self, role: str) -> str:
        return self._roles[role]

    def is_user_letter(self, letter: str) -> bool:
        """Return whether some scalar or operator is printed as `letter`, with or without a subscript."""
        return any(_split_subscript(name)[0] == letter for name in [*self.scalars, *self.operators])

    def iter_matrix_letters(self) -> Iterator[str]:
        """Yield unused letters for matrices without end: B, D, C and so on, and then those with tildes."""
        candidates = (letter + "~" * tilde_count for tilde_count in count() for letter in _MATRIX_LETTERS)
        return (letter for letter in candidates if letter not in self._used_letters)

    def substitute_roles(self, latex: str) -> str:
        """Return `latex` with each placeholder, such as @H or @psi, replaced by the letter of that role."""
        return re.sub("@([A-Za-z]+)", lambda match: format_letter(self[match[1]]), latex)


def _flatten_sum(node: Node, sign: int = 1) -> list[tuple[int, Node]]:
    """Return the summands of `sign` times `node` as (±1, summand), with nested sums expanded."""
    if node.kind in ("sum", "negate"):
        inner_sign = -sign if node.kind == "negate" else sign
        return [summand for child in node.children for summand in _flatten_sum(child, inner_sign)]
    return [(sign, node)]


def simplify_site_index(node: Node, j: Node | None) -> Node:
    """Return the site index `node` with its integers added up, after substituting `j` if that is given."""
    summands = []
    for sign, summand in _flatten_sum(node):
        summands += _flatten_sum(j, sign) if j and summand == Node("name", "j") else [(sign, summand)]
    integers = [
        (sign, summand) for sign, summand in summands if summand.kind == "number" and summand.text.isdigit()
    ]
    total = sum(sign * int(summand.text) for sign, summand in integers)
    summands = [pair for pair in summands if pair not in integers]
    if total or not summands:
        summands.append((total, Node("number", str(abs(total)))))
    children = tuple(
        Node("negate", children=(summand,)) if sign < 0 else summand for sign, summand in summands
    )
    return Node("sum", children=children) if len(children) > 1 else children[0]


def _select_separator(level_names: Sequence[str]) -> str:
    """Return the text to print between the levels of neighbouring sites, so that they stay distinct."""
    if max(map(len, level_names)) == 1:
        return ""
    return ";" if any("," in name for name in level_names) else ","


def format_word_text(levels: Sequence[str], level_names: Sequence[str]) -> str:
    """Return the `level_names` of `levels` as one string. `levels` has each site's level number as text."""
    return _select_separator(level_names).join(level_names[int(level)] for level in levels)


def format_word_latex(levels: Sequence[str], level_names: Sequence[str]) -> str:
    """Return the names of `levels` in LaTeX. Each is a level number as text, or a pattern's wildcard.

    The wildcard * stays. The wildcard x, for any level but the first, becomes the first level with a bar.
    """
    wildcards = {"*": "{*}", "x": rf"\overline{{{_format_level_name(level_names[0])}}}"}
    separator = _select_separator(level_names).replace(",", r",\,").replace(";", r";\,")
    if not separator and "x" in map(str.lower, levels):
        separator = r"\,"
    return separator.join(
        wildcards.get(level.lower()) or _format_level_name(level_names[int(level)]) for level in levels
    )


def format_ket_levels(levels: Node, site: Site, part_name: str | None) -> str:
    """Return the LaTeX for `levels`, an argument of ketbra(...): a level number or a quoted word.

    `part_name` is the part of `site` that they belong to, "" for the whole site, or None if that is unknown.
    With None, the levels of a site with several parts are printed as numbers.
    """
    if part_name:
        part = site.parts[site.get_part_index(part_name)]
        names = [part.format_level(level) for level in range(part.levels)]
    elif part_name is None and len(site.parts) > 1:
        names = [str(level) for level in range(site.levels)]
    else:
        names = list(site.level_names)
    word = split_sites(levels.text, len(names)) if levels.kind == "text" else [levels.text]
    return format_word_latex(word, names)


def _format_level_name(name: str) -> str:
    """Return the `name` of a level in LaTeX: digits unchanged, arrows and signs as symbols, words upright."""

    def format_token(match: re.Match[str]) -> str:
        token = match[0]
        return f"{{{MATH_COMMANDS.get(token, token)}}}" if token in "↑↓+-," else format_upright_name(token)

    return re.sub(r"[^\W\d]\w*|[^0-9/]", format_token, name)


def format_part_name(name: str, site: Site | None) -> str:
    """Return the part `name` of `site` in LaTeX: an arrow for an electron's mode, or else sans serif."""
    if site and site.electron:
        for arrow, part_index in zip("↑↓", site.electron, strict=True):
            if site.parts[part_index].name == name:
                return MATH_COMMANDS[arrow]
    return format_upright_name(name).replace("mathrm", "mathsf", 1)
