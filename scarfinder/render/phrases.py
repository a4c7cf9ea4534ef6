"""Short phrases that proofs and the catalogue's views share. This module does not import SymPy."""

from collections.abc import Sequence

from scarfinder.render.typeset import ExactValue, Typesetter

KIND_DESCRIPTIONS = {
    "state": "an exact eigenstate",
    "family": "a family of exact eigenstates",
    "quasi-particle": "an exact quasi-particle",
    "tower": "a tower of exact eigenstates",
    "manifold": "a manifold of exact eigenstates",
}
_SUM_SIGNS = {"latex": r"\textstyle\sum ", "unicode": "Σ", "ascii": "sum of "}


def format_energy(
    typesetter: Typesetter, energy: ExactValue, spacing: ExactValue | None = None, has_choices: bool = False
) -> str:
    """Return the typeset formula `energy` + n · `spacing` + Σε.

    The term in n is for a tower, and is omitted if `spacing` is None. The sum over the choices' energies ε is
    included only if `has_choices`.
    """
    choice_energies = _SUM_SIGNS[typesetter.style] + typesetter.format_role("epsilon")
    terms = [(energy, ""), (spacing or 0, typesetter.format_role("n")), (int(has_choices), choice_energies)]
    return typesetter.format_linear_combination(terms)


def format_count(number: int, singular: str, plural: str | None = None) -> str:
    """Return `number` with its noun, as in "1,200 states". The default `plural` appends an s."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def join_phrases(items: Sequence[str], conjunction: str = "and") -> str:
    """Return `items` as an English list, as in "a, b and c"."""
    if len(items) <= 1:
        return "".join(items)
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"
