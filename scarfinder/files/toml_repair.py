"""Repairs of hand-typed or pasted TOML. Each repair is unambiguous and preserves line numbers."""

import re
from collections.abc import Iterator

_TOKEN = re.compile(
    r"""
      (?P<comment>\#[^\n]*)
    | (?P<fence>(?<![^\n])```[^\n]*)
    | (?P<string>\"\"\"(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5} | '''(?:[^']|'(?!''))*+'{0,5}
        | "(?:[^"\\\n]|\\.)*+"? | '[^'\n]*+'?)
    | (?P<curly>[“„”][^“”"\n]*+[“”"]? | [‘’][^‘’'\n]*+[‘’']?)
    | (?P<delimiter>[=\[\]{},\n])
    | (?P<space>[^\S\n]+|[\ufeff\u200b\x1a])
    | (?P<bare>(?:[^\n\#"'“„”‘’=\[\]{},()\ufeff\u200b\x1a]|\((?:[^\n()]|\([^\n()]*+\))*+\)|[()])++)
    """,
    re.VERBOSE,
)
_VALID_BARE_VALUE = re.compile(r"true|false|[+-]?(?:0|[1-9](?:_?[0-9])*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_TOML_1_0_ESCAPE = re.compile(r"""\\(?:[btnfr"\\]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})""")
_LINE_CONTINUATION = re.compile(r"\\[ \t]*\n")
_WINDOWS_PATH = str.maketrans({"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})


def count_key_dots(text: str) -> int:
    """Return the largest number of dots in one key of the TOML `text`.

    tomllib takes time quadratic in this number, so the caller bounds it before parsing.
    """
    max_dot_count = dot_count = 0
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "delimiter":
            dot_count = 0
        elif token.lastgroup == "bare":
            dot_count += token[0].count(".")
        max_dot_count = max(max_dot_count, dot_count)
    return max_dot_count


def _quote_literally(text: str) -> str:
    """Return `text` as a TOML basic string in which backslashes are literal."""
    return '"' + text.replace("\\", "\\\\") + '"'


def _escape_string(literal: str) -> str:
    """Return the basic string `literal` with its backslashes doubled, if any is not a TOML 1.0 escape."""
    if "\\" not in _LINE_CONTINUATION.sub("", _TOML_1_0_ESCAPE.sub("", literal)):
        return literal
    return re.sub(r'\\"|\\', lambda match: match[0] if match[0] == '\\"' else "\\\\", literal)


def escape_backslashes(text: str) -> str:
    r"""Make the backslashes of Windows paths and LaTeX literal, before a TOML parser reads `text`.

    TOML 1.1, which Python 3.15 reads, also has the escapes \e and \xHH. They stay literal on every version.
    """
    if "\\" not in text:
        return text
    return "".join(
        _escape_string(token[0]) if token.lastgroup == "string" and token[0][0] == '"' else token[0]
        for token in _TOKEN.finditer(text)
    )


def restore_windows_path(path: str) -> str:
    """Return `path` with / for each backslash, including those that TOML read as part of an escape."""
    return path.translate(_WINDOWS_PATH)


def _repair_token(kind: str | None, text: str, is_value: bool) -> str:
    """Return one token's `text` as valid TOML.

    Args:
        kind: The name of the group of `_TOKEN` that matched.
        text: The token.
        is_value: True if the token is part of a value, False if it is part of a key.
    """
    match kind:
        case "space" | "fence":
            return " "
        case "curly" if len(text) > 1 and text[-1] in "“”\"‘’'":
            return _quote_literally(text[1:-1])
        case "string" if re.fullmatch(r'"[^"]*\\"', text) and not text.endswith('\\\\"'):
            return _quote_literally(text[1:-1])  # a Windows directory that ends in a backslash
        case "string" if text[0] == '"':
            return _escape_string(text)
        case "bare" if is_value:
            value = text.strip().replace("\u2212", "-")
            return value if _VALID_BARE_VALUE.fullmatch(value) else _quote_literally(value)
        case "bare":
            keys = map(str.strip, text.split("."))
            return ".".join(key if key.isascii() else _quote_literally(key) for key in keys)
    return text


def _iter_repaired_tokens(text: str) -> Iterator[str]:
    """Yield each token of `text` repaired, while tracking whether it belongs to a key or to a value."""
    open_brackets: list[str] = []
    is_value = False
    for token in _TOKEN.finditer(text):
        yield _repair_token(token.lastgroup, token[0], is_value)
        if token.lastgroup == "delimiter":
            if token[0] in "[{" and is_value:
                open_brackets.append(token[0])
            elif token[0] in "]}" and open_brackets:
                open_brackets.pop()
            is_value = token[0] == "=" or open_brackets[-1:] == ["["]


def repair_toml(text: str) -> str:
    """Return the TOML `text` with common typing errors repaired.

    Non-ASCII keys and bare values such as 1/2 are quoted, curly quotes and Unicode spaces become ASCII, and
    Markdown code fences are removed.
    """
    return "".join(_iter_repaired_tokens(text))
