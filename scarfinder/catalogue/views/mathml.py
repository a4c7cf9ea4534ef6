"""Prose and LaTeX as HTML with MathML, which a browser typesets without a script or a downloaded font."""

import html
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import batched
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape

from scarfinder.render.document import Display, DocumentBlock, split_equation
from scarfinder.render.escaping import GREEK

# latex2mathml escapes nothing and honours \href and \style, so its tree is serialised here with allow-lists.
_ALLOWED_TAGS = {
    *("mrow", "mi", "mn", "mo", "mtext", "mspace", "mstyle", "mpadded", "mphantom", "mfrac", "msqrt"),
    *("mroot", "msub", "msup", "msubsup", "munder", "mover", "munderover"),
}
_ALLOWED_ATTRIBUTES = {
    *("displaystyle", "scriptlevel", "mathvariant", "stretchy", "fence", "form", "accent", "largeop"),
    *("movablelimits", "lspace", "rspace", "minsize", "maxsize", "width", "linethickness"),
}
_PRECEDES_UNARY_MINUS = ("=", "(", "[", ",", "|", "\N{MATHEMATICAL LEFT ANGLE BRACKET}")
_MATRIX = re.compile(r"\\begin\{pmatrix\}(.*?)\\end\{pmatrix\}")
_INLINE_FORMULA = re.compile(r"(\(?)\$([^$]*)\$([.,;:)]*)")  # with the punctuation that must stay on its line
_MAX_UNBROKEN_WIDTH = 24  # characters, roughly: a longer equation is split into pieces that can wrap


def render_blocks(blocks: Iterable[DocumentBlock]) -> Markup:
    """Return paragraphs and displayed equations as HTML. Headings are left to the page's template."""
    elements = []
    for block in blocks:
        if isinstance(block, Display):
            equations = Markup("\n").join(map(_render_equation, block.equations))
            elements.append(Markup('<div class="equations">{}</div>').format(equations))
        else:
            lead = Markup("<strong>{}.</strong> ").format(block.lead) if block.lead else ""
            body = Markup(block.join_parts(escape, render_inline_math))
            elements.append(Markup("<p>{}{}</p>").format(lead, body))
    return Markup("\n").join(elements)


def render_inline_math(text: str) -> Markup:
    """Return `text` as HTML, with each formula between $ signs as MathML."""
    leading_text, *groups = _INLINE_FORMULA.split(text)
    fragments = [escape(leading_text)]
    for opening, latex, closing, following_text in batched(groups, 4, strict=True):
        fragments.append(
            Markup('<span class="unbroken">{}{}{}</span>').format(opening, render_mathml(latex), closing)
        )
        fragments.append(escape(following_text))
    return Markup().join(fragments)


def render_mathml(latex: str, display: bool = False) -> Markup:
    """Return the formula `latex` as a <math> element. With `display`, sums and fractions are full size."""
    fragments = (
        _render_matrix(fragment) if index % 2 else _convert_latex(fragment)
        for index, fragment in enumerate(_MATRIX.split(latex))
    )
    attributes = ' displaystyle="true"' if display else ""
    return Markup(f"<math{attributes}>{''.join(fragments)}</math>")


def _render_equation(latex: str) -> Markup:
    """Return a displayed equation as <math> elements between which a narrow screen can break the line."""
    fragments = (
        render_mathml(fragment, display=True) for fragment in split_equation(latex, _MAX_UNBROKEN_WIDTH)
    )
    return Markup("<span>{}</span>").format(Markup().join(fragments))


def _render_matrix(body: str) -> str:
    """Return the `body` of a pmatrix as an <mtable>. The style sheet draws the brackets."""
    rows = []
    for row in body.split(r"\\"):
        cells = "".join(f"<mtd>{_convert_latex(element)}</mtd>" for element in row.split("&"))
        rows.append(f"<mtr>{cells}</mtr>")
    return f'<mtable class="matrix">{"".join(rows)}</mtable>'


@lru_cache(maxsize=1 << 14)
def _convert_latex(latex: str) -> str:
    """Return sanitised MathML for `latex`, without the enclosing <math>."""
    if not latex.strip():
        return ""
    return "".join(map(_serialise_content, convert_to_element(latex, display="block")))


def _get_text(element: Element) -> str:
    """Return the text that precedes the first child of `element`, with character references decoded."""
    return html.unescape(element.text or "")


def _choose_tex_attributes(element: Element, previous: Element | None) -> dict[str, str]:
    """Return the attributes that space and slant `element`, which follows `previous`, as TeX does."""
    text = _get_text(element)
    if text in ("↑", "↓"):
        return {"lspace": "0", "rspace": "0", "stretchy": "false"}
    follows_opening = previous is not None and _get_text(previous) in _PRECEDES_UNARY_MINUS
    if text in ("|", "/", "(", ")", "∂") or (text == "\N{MINUS SIGN}" and follows_opening):
        return {"lspace": "0", "rspace": "0"}
    if text.isupper() and not text.isascii() and text in GREEK.values():
        return {"mathvariant": "normal"}
    return {}


def _serialise_content(element: Element) -> str:
    """Return the escaped text and the children of `element`, with only the allowed tags and attributes."""
    fragments = [html.escape(_get_text(element), quote=False)]
    previous = None
    for child in element:
        tag = child.tag if child.tag in _ALLOWED_TAGS else "mrow"
        attributes = {name: value for name, value in child.attrib.items() if name in _ALLOWED_ATTRIBUTES}
        attributes |= _choose_tex_attributes(child, previous)
        attribute_text = "".join(f' {name}="{html.escape(value)}"' for name, value in attributes.items())
        fragments.append(f"<{tag}{attribute_text}>{_serialise_content(child)}</{tag}>")
        previous = child
    return "".join(fragments)
