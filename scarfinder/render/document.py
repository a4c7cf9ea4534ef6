"""A document of prose and mathematics, rendered as Markdown or as LaTeX. A user's text is escaped in both."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, pairwise

from scarfinder.model.limits import MAX_BOND
from scarfinder.render.escaping import escape_latex, escape_markdown

_PREAMBLE = rf"""\documentclass[11pt]{{article}}
\usepackage[margin=25mm]{{geometry}}
\usepackage{{amsmath,graphicx}}
\setcounter{{MaxMatrixCols}}{{{MAX_BOND}}}
\setlength{{\parindent}}{{0pt}}
\setlength{{\parskip}}{{0.5em}}
\setlength{{\jot}}{{0.6em}}
\renewcommand{{\arraystretch}}{{1.2}}
\allowdisplaybreaks
\sloppy
% A display that shrinks where it is wider than the page.
\newcommand{{\fit}}[1]{{\resizebox{{\ifdim\width>\linewidth\linewidth\else\width\fi}}{{!}}%
  {{$\displaystyle #1$}}}}
\begin{{document}}
"""
_SECTION_COMMANDS = ("section", "subsection", "subsubsection")
_LINE_WIDTH = 74  # in characters, as `estimate_width` counts them
_EQUATION_GAP = 4  # characters between two equations on a line
_BRACKET_OR_SIGN = re.compile(r"(?P<opening>\\begin|[({\[])|(?P<closing>\\end|[)}\]])| (?:[-+=]|\\cdots) ")
_ZERO_WIDTH_MARKUP = re.compile(r"\\(left|right|frac|math..|operatorname|,)|[{}^_\s]|(?<=\\)[a-zA-Z]+")


@dataclass(frozen=True)
class UserText:
    """Text that a user wrote, which is escaped on output."""

    text: str


@dataclass(frozen=True)
class Prose:
    """A paragraph or a heading.

    Attributes:
        parts: Its text. A `str` is trusted markup: ASCII, with LaTeX formulas between dollar signs.
        lead: Words in bold that begin a paragraph.
        level: The level of a heading, from 1 to 3, or 0 for a paragraph.
    """

    parts: tuple[str | UserText, ...]
    lead: str = ""
    level: int = 0

    def join_parts(self, escape: Callable[[str], str], convert_markup: Callable[[str], str] = str) -> str:
        """Join the parts, after applying `escape` to a user's text and `convert_markup` to the rest."""
        return "".join(
            escape(part.text) if isinstance(part, UserText) else convert_markup(part) for part in self.parts
        )


@dataclass(frozen=True)
class Display:
    """Displayed LaTeX equations, which are printed as many to a line as fit."""

    equations: Sequence[str]


type DocumentBlock = Prose | Display


def make_paragraph(*parts: str | UserText, lead: str = "") -> Prose:
    return Prose(parts, lead)


def make_heading(*parts: str | UserText, level: int = 2) -> Prose:
    return Prose(parts, level=level)


def map_markup(blocks: Iterable[DocumentBlock], transform: Callable[[str], str]) -> list[DocumentBlock]:
    """Return `blocks` with `transform` applied to each equation and each part that is not a user's text."""
    mapped: list[DocumentBlock] = []
    for block in blocks:
        if isinstance(block, Display):
            mapped.append(Display([transform(equation) for equation in block.equations]))
        else:
            parts = tuple(part if isinstance(part, UserText) else transform(part) for part in block.parts)
            mapped.append(replace(block, parts=parts))
    return mapped


@lru_cache(maxsize=1024)
def estimate_width(latex: str) -> int:
    """Return the approximate printed width of the formula `latex`, in characters."""

    def replace_matrix(match: re.Match[str]) -> str:
        """Return a placeholder as wide as the matrix."""
        rows = [row.split("&") for row in match[1].split(r"\\")]
        return "x" * (2 + sum(1 + max(map(estimate_width, column)) for column in zip(*rows, strict=True)))

    flattened = re.sub(r"\\begin\{pmatrix\}(.*?)\\end\{pmatrix\}", replace_matrix, latex)
    return len(_ZERO_WIDTH_MARKUP.sub("", flattened))


def split_equation(equation: str, max_width: int) -> list[str]:
    """Split a LaTeX `equation` into lines of about `max_width` characters.

    A line can break before +, -, = or an ellipsis outside brackets. Each line after the first is prefixed
    with the empty group "{}".
    """
    depth, breakpoints = 0, [0]
    for match in _BRACKET_OR_SIGN.finditer(equation):
        if match["opening"]:
            depth += 1
        elif match["closing"]:
            depth -= 1
        elif depth == 0:
            ends_short_left_side = len(breakpoints) == 1 and match[0] == " = " and match.start() <= max_width
            if not ends_short_left_side:
                breakpoints.append(match.start())
    lines: list[str] = []
    for start, end in pairwise([*breakpoints, len(equation)]):
        segment = equation[start:end]
        if not lines:
            lines.append(segment)
        elif estimate_width(lines[-1] + segment) <= max_width:
            lines[-1] += segment
        else:
            lines.append("{}" + segment)  # the empty group makes TeX space the sign as a binary operator
    return lines


def _estimate_row_width(equations: Sequence[str]) -> int:
    return sum(estimate_width(equation) + _EQUATION_GAP for equation in equations)


def _pack_rows(equations: Sequence[str], max_per_row: int) -> list[list[str]]:
    """Fill rows greedily with up to `max_per_row` of `equations`, within the line width."""
    rows: list[list[str]] = []
    for equation in equations:
        is_full = not rows or len(rows[-1]) == max_per_row
        if is_full or _estimate_row_width([*rows[-1], equation]) > _LINE_WIDTH:
            rows.append([])
        rows[-1].append(equation)
    return rows


def _split_display(display: Display) -> list[str]:
    """Return the lines of `display`: as few as possible, and evenly filled if that adds no line."""
    equation_count = len(display.equations)
    greedy_rows = _pack_rows(display.equations, equation_count)
    even_rows = _pack_rows(display.equations, math.ceil(equation_count / (len(greedy_rows) or 1)))
    lines = []
    for row in min(even_rows, greedy_rows, key=len):
        lines += split_equation(row[0], _LINE_WIDTH) if len(row) == 1 else [r", \qquad ".join(row)]
    return lines


def render_markdown(blocks: Iterable[DocumentBlock]) -> str:
    """Return `blocks` as Markdown, with LaTeX between dollar signs."""
    paragraphs = []
    for block in blocks:
        if isinstance(block, Display):
            paragraphs += [f"$${line}$$" for line in _split_display(block)]
        else:
            prefix = f"**{block.lead}.**" if block.lead else "#" * block.level
            paragraphs.append(f"{prefix} {block.join_parts(escape_markdown)}".strip())
    return "\n\n".join(paragraphs) + "\n"


def _render_latex_prose(prose: Prose) -> list[str]:
    """Return the LaTeX source lines of `prose`: a blank line, and then the heading or paragraph.

    The blank line is omitted if a paragraph has no `lead` and starts with a lower-case letter.
    """
    text = prose.join_parts(escape_latex)
    if prose.level:
        return ["", rf"\{_SECTION_COMMANDS[prose.level - 1]}*{{{text}}}"]
    if prose.lead:
        return ["", rf"\textbf{{{prose.lead}.}} {text}"]
    # Text that starts in lower case continues the sentence around a display.
    return [text] if text[:1].islower() else ["", text]


def render_latex(blocks: Iterable[DocumentBlock], standalone: bool = True) -> str:
    """Return `blocks` as a complete document for pdflatex, or only as its body if `standalone` is false."""
    source_lines = []
    for _, group in groupby(blocks, type):  # consecutive displays share one environment
        equations = []
        for block in group:
            if isinstance(block, Display):
                equations += [rf"\fit{{{line}}}" if standalone else line for line in _split_display(block)]
            else:
                source_lines += _render_latex_prose(block)
        if equations:
            source_lines += [r"\begin{gather*}", " \\\\\n".join(equations), r"\end{gather*}"]
    body = "\n".join(source_lines) + "\n"
    return f"{_PREAMBLE}{body}\\end{{document}}\n" if standalone else body.lstrip()
