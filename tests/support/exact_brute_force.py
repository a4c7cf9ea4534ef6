"""A claim tested on one chain, configuration by configuration. It shares only the parser with the prover."""

from collections import defaultdict
from fractions import Fraction
from functools import cache

import sympy as sp

from scarfinder.model.claim import LENGTH


@cache
def _to_fast_number(value):
    """Return the SymPy `value` as a Fraction if it is rational, for speed."""
    return Fraction(value.p, value.q) if value.is_Rational else value


def _simplify(value):
    """Return `value` in a normal form in which zero is recognised."""
    if isinstance(value, Fraction | int):
        return value
    is_fraction = any(part.exp.is_negative and part.free_symbols for part in value.atoms(sp.Pow))
    return _to_fast_number(sp.cancel(value) if is_fraction else sp.expand(value))


def translate_word(model, word, steps):
    """Return T**steps applied to `word`, one site at a time, and the sign from reordering fermions."""
    sign = 1
    for _ in range(steps % len(word)):
        sign *= (-1) ** (model.parities[word[-1]] * sum(model.parities[level] for level in word[:-1]))
        word = word[-1:] + word[:-1]
    return word, sign


def compute_amplitudes(claim, length, values, choices=None):
    """Return {configuration: nonzero amplitude} on `length` sites, with the symbols at `values`."""
    psi = _compute_traces(claim, claim.member(length, choices)[0], values)
    if claim.momentum is None:
        return psi
    total = defaultdict(int)
    for steps in range(length):
        phase = _simplify(sp.cos(claim.momentum * steps) + sp.I * sp.sin(claim.momentum * steps))
        for word, value in psi.items():
            translated_word, sign = translate_word(claim.model, word, steps)
            total[translated_word] += sign * phase * value
    return {word: simplified for word, value in total.items() if (simplified := _simplify(value)) != 0}


def _compute_traces(claim, tensors, values):
    """Return {configuration: nonzero amplitude} for the product of `tensors`, without a momentum's sum."""
    if claim.boundary == "ring":
        paths = {((), bond, bond): 1 for bond in range(tensors[0].rows)}
    else:
        paths = {((), 0, bond): _to_fast_number(value.subs(values)) for bond, value in enumerate(claim.left)}
    for tensor in tensors:
        steps = defaultdict(list)
        for levels, matrix in tensor.matrices.items():
            for (row, column), entry in matrix.todok().items():
                steps[row].append((levels, column, _to_fast_number(entry.subs(values))))
        next_paths = defaultdict(int)
        for (word, first, bond), value in paths.items():
            for levels, column, entry in steps[bond]:
                next_paths[word + levels, first, column] += value * entry
        paths = {
            key: simplified for key, value in next_paths.items() if (simplified := _simplify(value)) != 0
        }
    ends = [_to_fast_number(value.subs(values)) for value in claim.right or ()]
    psi = defaultdict(int)
    for (word, first, bond), value in paths.items():
        psi[word] += value * (ends[bond] if ends else int(first == bond))
    return {word: simplified for word, value in psi.items() if (simplified := _simplify(value)) != 0}


def is_allowed(claim, word):
    for pattern in claim.model.forbid:
        sites = word + word[: len(pattern) - 1] if claim.boundary == "ring" else word
        for start in range(len(sites) - len(pattern) + 1):
            if all(level in level_set for level, level_set in zip(sites[start:], pattern, strict=False)):
                return False
    return True


def list_placements(claim, length, disorder=False):
    """Return each (term, j) on `length` sites: those of the disorder if `disorder`, else all others."""
    model = claim.model
    bulk_terms = model.disorder if disorder else model.bulk
    if claim.boundary == "ring":
        return [(term, j) for term in bulk_terms for j in range(length)]
    candidates = [(term, j) for term in bulk_terms for j in range(-20, length + 20)]
    if not disorder:
        candidates += [(term, 0) for term in model.left] + [(term, length - 1) for term in model.right]
    return [(term, j) for term, j in candidates if j + term.first >= 0 and j + term.last < length]


def apply_hamiltonian(claim, length, psi, values, placements=None):
    """Return Π H Π psi, or the same for only the (term, j) in `placements`.

    A term across the boundary bond acts on the configuration translated so that the term comes first.
    """
    result = defaultdict(int)
    allowed = {word: value for word, value in psi.items() if is_allowed(claim, word)}
    for term, j in list_placements(claim, length) if placements is None else placements:
        start = (j + term.first) % length
        shift = -start if start + term.width > length else 0
        translated_words = [
            (*translate_word(claim.model, word, shift), value) for word, value in allowed.items()
        ]
        for block in term.phases[j % len(term.phases)]:
            sites = [(j + shift + offset) % length for offset in block.sites]
            for (bra, ket), entry in block.entries.items():
                weight = _to_fast_number(entry.subs(values) if values else entry)
                for word, sign, value in translated_words:
                    if all(word[site] == level for site, level in zip(sites, ket, strict=True)):
                        changed = dict(zip(sites, bra, strict=True))
                        after = tuple(changed.get(k, level) for k, level in enumerate(word))
                        after, return_sign = translate_word(claim.model, after, -shift)
                        result[after] += sign * return_sign * weight * value
    return {word: value for word, value in result.items() if is_allowed(claim, word)}


def compute_failures(claim, length, values=None, choices=None, disorder=None):
    """Return {configuration: residual, or amplitude if it is forbidden}, or None if the state is zero.

    With `disorder`, a (term, j), the residual is that term applied to the state.
    """
    values = {sp.Symbol(name): sp.sympify(value) for name, value in (values or {}).items()}
    psi = compute_amplitudes(claim, length, values, choices)
    if not psi:
        return None
    residuals = defaultdict(int, apply_hamiltonian(claim, length, psi, values, disorder and [disorder]))
    energy = _to_fast_number(
        (claim.energy + claim.member(length, choices)[1]).subs({**values, LENGTH: length})
    )
    for word, value in () if disorder else psi.items():
        if not is_allowed(claim, word):
            residuals[word] = value
        elif claim.tower:
            w, spacing = sp.Symbol(claim.tower.symbol), claim.tower.spacing.subs(values)
            residuals[word] -= energy * value + spacing * w * sp.diff(value, w)
        else:
            residuals[word] -= energy * value
    return {word: simplified for word, value in residuals.items() if (simplified := _simplify(value)) != 0}


def is_true_at(claim, length, values=None):
    """Return whether `claim` holds on `length` sites, for every sequence of choices."""
    is_nonzero = False
    for choices in claim.sequences(length) if claim.has_choices else [None]:
        failures = compute_failures(claim, length, values, choices)
        terms = [] if failures is None else list_placements(claim, length, disorder=True)
        if failures or any(
            compute_failures(claim, length, values, choices, placement) for placement in terms
        ):
            return False
        is_nonzero |= failures is not None
    return is_nonzero


def find_failing_length(claim, max_length, values=None):
    """Return the first length up to `max_length` at which `claim` fails, or None."""
    return next(
        (length for length in claim.lengths(max_length) if not is_true_at(claim, length, values)), None
    )
