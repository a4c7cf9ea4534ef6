"""A certificate's `theorem` tested on short chains in floating point. It shares no code with the package."""

import itertools
import re
from collections import defaultdict
from fractions import Fraction

import numpy as np

RELATIVE_TOLERANCE = 1e-9  # of the largest amplitude; the samples' numbers are all near 1
TOWER_SYMBOL_VALUE = 0.37 + 0.11j  # a value of the symbol of a tower


class Dual:
    """A dual number: a value and its derivative w d/dw, for the tower's symbol w."""

    def __init__(self, value, derivative=0):
        self.value, self.derivative = value, derivative

    def __add__(self, other):
        return Dual(self.value + other.value, self.derivative + other.derivative)

    def __mul__(self, other):
        return Dual(self.value * other.value, self.value * other.derivative + self.derivative * other.value)


def _parse_number(text, values):
    """Return the number `text` as a Dual, given the Dual `values` of the generators by name."""
    total = Dual(0)
    for coefficient, *factors in (part.split("*") for part in text.split(" + ")):
        numerator, _, denominator = coefficient.partition("/")
        term = Dual(complex(Fraction(numerator) / int(denominator or 1)))
        for name, _, power in (factor.partition("^") for factor in factors):
            for _ in range(int(power or 1)):
                term *= values[name]
        total += term
    return total


def _choose_generator_values(theorem):
    """Return {name: Dual} meeting the theorem's conditions: generic values, or the root nearest to a ball."""
    values = {}
    for k, generator in enumerate(theorem["generators"]):
        name = generator["name"]
        x, y, _ = map(Fraction, theorem["discs"].get(name, f"{0.61 + 0.13 * k} 0.29 0").split())
        if "root" in generator:
            roots = np.roots([1, *(_parse_number(c, values).value for c in reversed(generator["root"]))])
            values[name] = Dual(min(roots, key=lambda root: abs(root - complex(x, y))))
        elif "inverse" in generator:
            denominator = _parse_number(generator["inverse"], values)
            values[name] = Dual(1 / denominator.value, -denominator.derivative / denominator.value**2)
        else:
            values[name] = (
                Dual(TOWER_SYMBOL_VALUE, TOWER_SYMBOL_VALUE)
                if name == theorem.get("tower")
                else Dual(complex(x, y))
            )
    return values


def _parse_word(text):
    return tuple(None if s == "." else int(s.strip("()")) for s in re.findall(r"\(\d+\)|.", text))


def _translate_word(word, steps, odd):
    """Return T**steps applied to the configuration `word`, and the sign from its `odd` levels."""
    cut = len(word) - steps % len(word)
    first, last = (sum(level in odd for level in part) for part in (word[:cut], word[cut:]))
    return word[cut:] + word[:cut], (-1) ** (first * last)


def _compute_state(theorem, choices, values):
    """Return {word: Dual amplitude} for the tensors' `choices`, and the largest modulus of a summand."""
    paths = {((), row, row): Dual(1) for row in range(12)}
    for choice in choices:
        entries = [
            (_parse_word(word), *map(int, index_text.split(",")), _parse_number(text, values))
            for word, matrix in choice["matrices"].items()
            for index_text, text in matrix.items()
        ]
        next_paths = defaultdict(lambda: Dual(0))
        for ((word, first_bond, bond), value), (suffix, row, column, entry) in itertools.product(
            paths.items(), entries
        ):
            if row == bond:
                next_paths[word + suffix, first_bond, column] += value * entry
        paths = next_paths
    psi, phase = defaultdict(lambda: Dual(0)), _parse_number(theorem.get("phase", "1"), values).value
    for (word, first_bond, bond), value in paths.items():
        for steps in range(len(word) if "phase" in theorem else 1) if first_bond == bond else ():
            translated, sign = _translate_word(word, steps, theorem["odd"])
            psi[translated] += value * Dual(sign * phase**steps)
    return psi, max((abs(value.value) for value in paths.values()), default=0)


def _is_allowed(theorem, word):
    for pattern in theorem["forbid"]:
        sites = word if "ends" in theorem else word + word[: len(pattern) - 1]
        runs = (sites[k : k + len(pattern)] for k in range(len(sites) - len(pattern) + 1))
        if any(
            all(level in level_set for level, level_set in zip(run, pattern, strict=True)) for run in runs
        ):
            return False
    return True


def _apply_term(theorem, term, start, psi, values):
    """Yield (word, amplitude) for `term` at the site `start` on `psi`, translated to site 0 and back."""
    for words, text in term["phases"][start % len(term["phases"])].items():
        (bra, ket), weight = map(_parse_word, words.split(" ")), _parse_number(text, values).value
        for word, value in psi.items():
            translated, sign = _translate_word(word, -start, theorem["odd"])
            if all(level in (None, ket_level) for level, ket_level in zip(ket, translated, strict=False)):
                changed = tuple(k if b is None else b for b, k in itertools.zip_longest(bra, translated))
                result, return_sign = _translate_word(changed, start, theorem["odd"])
                yield result, sign * return_sign * weight * value.value


def _iter_residuals(theorem, length, psi, energy, values):
    """Yield the amplitudes that must vanish: of (H - E)ψ, of disorder terms, and of forbidden words."""
    spacing = _parse_number(theorem.get("spacing", "0"), values).value
    residuals = defaultdict(
        complex, {(None, w): -energy * v.value - spacing * v.derivative for w, v in psi.items()}
    )
    for term_index, term in enumerate(theorem["terms"]):
        starts = range(length - term["width"] + 1 if "ends" in theorem else length)
        for start in {"left": starts[:1], "right": starts[-1:]}.get(term["place"], starts):
            for word, value in _apply_term(theorem, term, start, psi, values):
                residuals[(term_index, start) if term["place"] == "disorder" else None, word] += value
    yield from (value for (_, word), value in residuals.items() if _is_allowed(theorem, word))
    yield from (value.value for word, value in psi.items() if not _is_allowed(theorem, word))


def is_true_at(theorem, length):
    """Return whether `theorem` holds on the chain of `length` sites, for every sequence of choices."""
    values, ends, is_nonzero = _choose_generator_values(theorem), theorem.get("ends"), False
    head, tail = theorem["head"], theorem["tail"]
    cells = (length - sum(t["sites"] for t in head + tail)) // sum(t["sites"] for t in theorem["cell"])
    tensors = head + theorem["cell"] * cells + tail
    tensors = [ends["left"], *tensors, ends["right"]] if ends else tensors
    for choices in itertools.product(*(tensor["choices"] for tensor in tensors)):
        psi, size = _compute_state(theorem, choices, values)
        parts = [theorem["constant"], *[theorem["density"]] * length, *(c["energy"] for c in choices)]
        energy = sum(_parse_number(text, values).value for text in parts)
        if any(
            abs(r) > RELATIVE_TOLERANCE * size for r in _iter_residuals(theorem, length, psi, energy, values)
        ):
            return False
        is_nonzero |= any(abs(value.value) > RELATIVE_TOLERANCE * size for value in psi.values())
    return is_nonzero


def find_failing_length(theorem, max_states=5000):
    """Return the first length at which `theorem` fails, or None.

    The first length is always tested, and the next five if they have at most `max_states` configurations.
    """
    lengths = range(theorem["first"], theorem["first"] + 6 * theorem["step"], theorem["step"])
    tested_lengths = [n for n in lengths if n == lengths[0] or theorem["levels"] ** n <= max_states]
    return next((length for length in tested_lengths if not is_true_at(theorem, length)), None)
