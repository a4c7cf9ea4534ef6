"""The readable name of an entry, and finding an entry by a name that a user typed.

A readable name consists of the model, the boundary, the kind or energy, and the first digits of the id,
which distinguish partners: pxp-open-e-minus-sqrt2-6a31. It depends on neither the gauge nor the verdict.
"""

import re
import unicodedata
from collections.abc import Collection, Container, Iterable

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.layout import get_id_digits, get_model_slug
from scarfinder.errors import InputError, format_suggestion, quote_value

_MIN_DIGIT_COUNT = 4
_MAX_FORMULA_LENGTH = 24  # characters
_MAX_LISTED_MATCHES = 5
_OPERATOR_WORDS = {"sqrt(": "sqrt", "-": " minus ", "+": " plus ", "/": " over ", "**": " to "}


def make_readable_name(entry: Entry, taken_names: Container[str] = ()) -> str:
    """Return the readable name of `entry`, with as many digits as make it differ from `taken_names`."""
    stem = f"{get_model_slug(entry.id)}-{entry.boundary}-{_make_kind_slug(entry)}"
    digits = get_id_digits(entry.id)
    for digit_count in range(_MIN_DIGIT_COUNT, len(digits)):
        name = f"{stem}-{digits[:digit_count]}"
        if name not in taken_names:
            return name
    return f"{stem}-{digits}"


def _make_kind_slug(entry: Entry) -> str:
    """Return the part of the readable name of `entry` that gives its energy, or its kind and momentum."""
    if entry.kind != "state":
        momentum = entry.momentum and _slugify_formula(entry.momentum)
        return f"{entry.kind}-k-{momentum}" if momentum else entry.kind
    if entry.energy == "0":
        return "zero-mode"
    energy = _slugify_formula(entry.energy)
    return f"e-{energy}" if energy else "state"


def _slugify_formula(formula: str) -> str | None:
    """Return `formula` with operators in words, as in "minus-sqrt2"; None if that is empty or too long."""
    for operator, word in _OPERATOR_WORDS.items():
        formula = formula.replace(operator, word)
    slug = "-".join(re.findall("[a-z0-9]+", formula.lower()))
    return slug if 0 < len(slug) <= _MAX_FORMULA_LENGTH else None


def normalise_name(name: str) -> str:
    """Return the letters and digits of `name`, with Greek transliterated: "Γ₁₁" gives "gamma11"."""
    characters = filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())
    return "".join(map(_transliterate_greek, characters))


def _transliterate_greek(character: str) -> str:
    """Return the lower-case English name of a Greek letter, and any other `character` unchanged."""
    words = unicodedata.name(character, "").lower().replace("lamda", "lambda").split()
    return words[-1] if words[:1] == ["greek"] else character


def build_search_text(entry: Entry) -> str:
    """Return the case-folded text in which `--search` and the site's search box look for words."""
    parts = [entry.id, entry.name, entry.model_name, entry.model.get("description", ""), entry.kind]
    parts += [entry.boundary, entry.energy, entry.mechanism, entry.verdict, entry.found_by]
    parts += [*entry.citations, *entry.known_as, *map(normalise_name, entry.known_as)]
    if entry.tower:
        parts.append("tower")
    if entry.symbols:
        parts.append("family")
    return " ".join(parts).casefold()


def resolve_name(name: str, entries: Collection[Entry], invalid_ids: Iterable[str]) -> str:
    """Return the one id that `name` identifies.

    Args:
        name: An id, a readable name or a name in the literature, or a part of one. Whole names take priority.
        entries: The valid entries.
        invalid_ids: The ids of invalid entries, which are matched by id only.

    Raises:
        InputError: No entry or several entries match.
    """
    name = name.strip()
    ids = sorted({*(entry.id for entry in entries), *invalid_ids})
    if name in ids:
        return name
    matches = _find_matching_ids(name, entries, ids) if name else []
    if not matches:
        names = [*ids, *(alias for entry in entries for alias in (entry.name, *entry.known_as))]
        hint = format_suggestion(name, names) or "; `scarfinder catalogue list` shows the ids and names"
        raise InputError(f"there is no entry {quote_value(name)}{hint}")
    if len(matches) > 1:
        listed = ", ".join(sorted(matches)[:_MAX_LISTED_MATCHES])
        if len(matches) > _MAX_LISTED_MATCHES:
            listed += ", ..."
        raise InputError(f"{quote_value(name)} is part of {len(matches)} ids or their names: {listed}")
    return matches[0]


def _find_matching_ids(name: str, entries: Collection[Entry], ids: list[str]) -> list[str]:
    """Return the ids that match `name` under the first rule that has a match.

    The rules are: a whole readable name; a whole name in the literature; a part of one of `ids`; a part of a
    readable name; a part of a name in the literature. The names are those of `entries`.
    """
    folded = name.casefold()
    normalised = normalise_name(name)
    literature_names = {
        entry.id: list(map(normalise_name, entry.known_as)) for entry in entries if normalised
    }
    return (
        [entry.id for entry in entries if entry.name == folded]
        or [entry_id for entry_id, names in literature_names.items() if normalised in names]
        or [entry_id for entry_id in ids if folded in entry_id]
        or [entry.id for entry in entries if folded in entry.name]
        or [
            entry_id
            for entry_id, names in literature_names.items()
            if any(normalised in known for known in names)
        ]
    )
