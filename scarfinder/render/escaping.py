"""Escapes that make a user's text print literally in the terminal, in Markdown, and in LaTeX or BibTeX."""

import re
import unicodedata

_GREEK_COMMANDS = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda"),
    *("mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
    *("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
)


def _get_greek_letter(command: str) -> str:
    """Return the character for the name of a TeX `command`. Unicode spells lambda without its b."""
    case = "CAPITAL" if command.istitle() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {command.upper().replace('LAMBDA', 'LAMDA')}")


GREEK = {command: _get_greek_letter(command) for command in _GREEK_COMMANDS} | {"vartheta": "ϑ"}
"""The Greek letters that TeX has, by the names of its commands."""

MATH_COMMANDS = {letter: f"\\{command}" for command, letter in GREEK.items()} | {
    **{"↑": r"\uparrow", "↓": r"\downarrow", "−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot"},
    **{"†": r"\dagger", "√": r"\surd", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx"},
}
"""The LaTeX of each character that TeX has only in math mode."""

_LATEX_REPLACEMENTS = {
    **{character: f"\\{character}" for character in "#%&_"},
    **{character: f"${command}$" for character, command in MATH_COMMANDS.items()},
    # Braces need commands, since BibTeX counts them even after a backslash.
    **{"\\": r"\textbackslash{}", "{": r"\textbraceleft{}", "}": r"\textbraceright{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "^": r"\^{}", "~": r"\~{}", "$": r"$\mathdollar$"},
    **{'"': "''", "–": "--", "—": "---", "’": "'"},
}
_ACCENT_COMMANDS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))
_MAX_WORD_LENGTH = 60  # a longer word gets a space, so that TeX can break the line
_MARKDOWN_SYNTAX = re.compile(r"[&<>\\`*_\[\]#|~!@{}]|:(?=/)|(?<=www)\.")


def escape_terminal(text: object) -> str:
    """Return `str(text)` with a space for each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def escape_markdown(text: object) -> str:
    """Return `str(text)` on one line, with HTML entities for characters that begin markup, links or math."""
    line = " ".join(escape_terminal(text).split())
    line = _MARKDOWN_SYNTAX.sub(lambda match: f"&#{ord(match[0])};", line)
    return line.replace("$", "<span>&#36;</span>")  # MathJax pairs dollar signs only within one element


def _escape_latex_character(character: str) -> str:
    """Return ASCII LaTeX for `character` in text mode, or its code point if TeX has no such glyph."""
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if replacement := _LATEX_REPLACEMENTS.get(character) or _LATEX_REPLACEMENTS.get(base):
        return replacement
    if not (base.isascii() and base.isprintable()):
        return f"(U+{ord(character):04X})"
    accent = _ACCENT_COMMANDS.get("".join(marks)) if base.isalpha() else None
    return f"{{\\{accent}{{{base}}}}}" if accent else base


def escape_latex(text: str) -> str:
    """Return `text` as one line of ASCII that any TeX engine, and BibTeX, prints literally.

    A character that TeX lacks is printed as its code point, and a very long word is broken by spaces.
    """
    breakable = re.sub(rf"(\S{{{_MAX_WORD_LENGTH}}})", r"\1 ", escape_terminal(text))
    return "".join(map(_escape_latex_character, breakable))
