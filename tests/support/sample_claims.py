"""Claims for the tests: built from a few arguments, or drawn at random with every feature of the format."""

import random
from dataclasses import replace
from itertools import product

import sympy as sp
from exact_brute_force import apply_hamiltonian, compute_amplitudes

from scarfinder.errors import InputError
from scarfinder.files.toml import read_toml
from scarfinder.model.claim import LENGTH, parse_claim
from scarfinder.model.io import load_claim, load_model

FIELD = {"spin": "1/2", "bulk": ["n[j]"]}
MOMENTA = ["0", "0", "pi", "pi", "pi/2", "2*pi/3"]
KINDS = ["", "momentum", "choices", "fermions", "disorder", "momentum fermions", "momentum disorder"]
KINDS += ["fermions disorder", "choices fermions disorder"]


def build_claim(model, cell, *, boundary="open", energy=0, **claim_keys):
    """Return the claim with these keys; an open chain has the boundary vectors [1] by default."""
    if boundary == "open":
        claim_keys = {"left": [1], "right": [1], **claim_keys}
    data = {"boundary": boundary, "energy": energy, "cell": cell, **claim_keys}
    return parse_claim(data, load_model(model).data)


def build_vacuum_claim(matrix, **claim_keys):
    """Return the claim that 00...0, with `matrix` on each site, has no energy in FIELD."""
    return build_claim(FIELD, [{"0": matrix}], **claim_keys)


def load_edited_claim(path, **changes):
    """Return the claim in the file at `path`, with `changes` to its keys."""
    return parse_claim({**read_toml(path), **changes}, load_claim(path).model.data)


def _draw_term(rng, levels, side, odd=()):
    """Return the text of a random matrix element plus its conjugate, for the list `side` of a model."""
    width = rng.choice([1, 2, 2, 3])
    first = {
        "bulk": rng.choice([0, -1, 1]),
        "left": rng.choice([0, 0, 1]),
        "right": rng.choice([0, 0, -1]) + 1 - width,
    }[side]
    sites = [first + k for k in range(width) if k in (0, width - 1) or rng.random() < 0.7]
    kets = [rng.randrange(levels) for _ in sites]
    bras = [rng.randrange(levels) if rng.random() < 0.4 else ket for ket in kets]
    while sum(level in odd for level in bras + kets) % 2:
        bras = [rng.randrange(levels) for _ in kets]

    def format_element(out, into):
        return "*".join(f"ketbra({a},{b})[j{site:+}]" for a, b, site in zip(out, into, sites, strict=True))

    coefficient = rng.choice(["1", "1", "-1", "2", "(-1)**j", "cos(2*pi*j/3)"])
    return f"{coefficient} * ({format_element(bras, kets)} + hc)"


def _draw_model(rng):
    """Return the data of a random model on two or three levels, perhaps with edge terms and a constraint."""
    levels = rng.choice([2, 2, 3])
    data = {"levels": levels, "bulk": [_draw_term(rng, levels, "bulk") for _ in range(rng.choice([1, 1, 2]))]}
    if rng.random() < 0.4:  # a total difference, which the edges may or may not make up for
        data["bulk"].append("Sp[j] + Sm[j] - Sp[j+1] - Sm[j+1]" if levels == 2 else "n[j] - n[j+1]")
        if rng.random() < 0.7:
            data |= (
                {"left": ["-X[j]"], "right": ["X[j]"]}
                if levels == 2
                else {"left": ["-n[j]"], "right": ["n[j]"]}
            )
    for side in ("left", "right"):
        if rng.random() < 0.25:
            data[side] = [*data.get(side, []), _draw_term(rng, levels, side)]
    data["forbid"] = rng.sample(
        ["11", "xx", "1*1", "10", "x0x", "111", "010", "*1"], rng.choice([0, 0, 1, 1, 2])
    )
    return data


def _draw_tensors(rng, levels, bonds, entries):
    """Return sparse tensors between the bond dimensions `bonds`, with values from `entries`."""
    tensors = []
    for rows, columns in zip(bonds, bonds[1:], strict=False):
        words = ["".join(map(str, word)) for word in product(range(levels), repeat=rng.choice([1, 1, 1, 2]))]
        chosen = rng.sample(words, rng.choice([1, 1, 2]))
        tensors.append(
            {w: [[rng.choice(entries) for _ in range(columns)] for _ in range(rows)] for w in chosen}
        )
    return tensors


def _draw_fermion_model(rng):
    if rng.random() < 0.3:
        data = {"site": {"up": "fermion", "dn": "fermion"}, "bulk": [_draw_term(rng, 4, "bulk", (1, 2))]}
    else:
        hops = ["Cdag[j]*C[j+1] + hc", "Cdag[j]*C[j+2] + hc", "(-1)**j * Cdag[j]*C[j+1] + hc", "N[j]*N[j+1]"]
        hops += ["I*Cdag[j]*C[j+1] + hc", "Cdag[j]*N[j+1]*C[j+2] + hc", "C[j]*C[j+1] + hc", "N[j]"]
        terms = [*hops, *(_draw_term(rng, 2, "bulk", (1,)) for _ in range(4))]
        data = {"site": "fermion", "bulk": rng.sample(terms, rng.choice([1, 1, 2]))}
    return {**data, "forbid": rng.sample(["11", "111", "1*1"], rng.random() < 0.2)}


def _draw_hopping_model(rng):
    hops = ["Sp[j]*Sm[j+1] + hc", "Sp[j]*Sm[j+2] + hc", "I*Sp[j]*Sm[j+1] + hc", "S[j].S[j+1]", "n[j]*n[j+1]"]
    hops += ["(-1)**j * Sp[j]*Sm[j+1] + hc", "(-1)**j * S[j].S[j+1]", "Sp[j]*n[j+1]*Sm[j+2] + hc", "n[j]"]
    forbid = rng.sample(["11", "111", "1*1"], rng.random() < 0.2)
    return {"levels": 2, "bulk": rng.sample(hops, rng.choice([1, 1, 2])), "forbid": forbid}


def _draw_particle_claim(rng, model, kind):
    """Return a claim of one or two particles on a vacuum, with a momentum or on a bond of two."""
    vacuum = rng.choice(["0", "0", "0", "1"])
    cell = rng.choice([[vacuum], [vacuum], [vacuum] * 2, [vacuum * 2], ["0", "1"]])
    words = [["1"], ["1"], ["0"], ["11"], ["10"], ["1", "0"], ["1", "1"], ["101"], ["0", "1"], []]
    head, tail = rng.choice(words), rng.choice([[], [], [], ["0"], ["1"]])
    claim_keys = {"from_length": rng.choice([3, 4, 6])}
    head, cell, tail = ([{word: [[1]]} for word in part] for part in (head, cell, tail))
    if head and rng.random() < 0.4:
        other = "".join(rng.choice("01") for _ in next(iter(head[0])))
        head[0] = {other: [[rng.choice([1, -1, "I"])]], **head[0]}
    if rng.random() < 0.15:
        cell[0] = {"1" * len(next(iter(cell[0]))): [["w"]], **cell[0]}
        claim_keys["tower"] = {"symbol": "w", "spacing": rng.choice([0, 0, 1])}
    if "momentum" in kind:
        claim_keys["momentum"] = rng.choice(MOMENTA)
    else:  # the sum over positions, as a bond of two
        head, tail = [{"0": [[0, 0], [1, 0]], "1": [[0, 0], [0, 1]]}], []
        cell = [{"0": [[1, 0], [0, rng.choice([1, -1, "I"])]], "1": [[0, 1], [0, 0]]}]
    return build_claim(model, cell, boundary="ring", head=head, tail=tail, **claim_keys)


def _add_random_choices(rng, levels, tensors, entries):
    def draw_alternative(tensor):
        word, matrix = next(iter(tensor.items()))
        changed = "".join(str(rng.randrange(levels)) for _ in word)
        return {changed: rng.choice([matrix, [[rng.choice(entries) for _ in row] for row in matrix]])}

    return [
        {
            "choices": [
                {"energy": 0, **tensor},
                {"energy": rng.choice([0, 0, 0, 2, -2]), **draw_alternative(tensor)},
            ]
        }
        if rng.random() < 0.5
        else tensor
        for tensor in tensors
    ]


def _draw_claim(rng, kind):
    """Return a random claim of `kind`, with the energy 0. Raises InputError if its model is not valid."""
    is_particle = ("momentum" in kind or "fermions" in kind) and "choices" not in kind and rng.random() < 0.6
    model = (
        _draw_fermion_model if "fermions" in kind else _draw_hopping_model if is_particle else _draw_model
    )(rng)
    levels = load_model(model).levels
    if "disorder" in kind:
        odd = (1, 2)[: levels // 2] if "fermions" in kind else ()
        model["disorder"] = [_draw_term(rng, levels, "bulk", odd), model["bulk"][0]][rng.random() < 0.4]
    if is_particle:
        return _draw_particle_claim(rng, model, kind)
    is_tower = rng.random() < 0.15
    entries = [0, 0, 1, 1, -1, 2] + ["w", "-w"] * is_tower
    bond, ends = rng.choice([1, 2, 2, 3]), [rng.choice([1, 2]), rng.choice([1, 2])]
    boundary = "ring" if "momentum" in kind else rng.choice(["open", "ring"])
    has_head, has_tail = rng.random() < 0.3, rng.random() < 0.3
    if boundary == "ring":
        ends = [ends[0] if has_head and has_tail else bond] * 2
    ends = [end if present else bond for end, present in zip(ends, (has_head, has_tail), strict=True)]
    inner = [rng.choice([1, 2]) for _ in range(rng.choice([0, 0, 1]))]
    claim_keys = {
        "head": _draw_tensors(rng, levels, [ends[0], bond] * has_head, entries),
        "tail": _draw_tensors(rng, levels, [bond, ends[1]] * has_tail, entries),
        "from_length": rng.choice([1, 3, 3, 4, 6]) if boundary == "open" else rng.choice([3, 3, 4, 6]),
    }
    if boundary == "open":
        claim_keys["left"], claim_keys["right"] = (
            [rng.choice(entries[1:]) for _ in range(end)] for end in ends
        )
    if is_tower:
        claim_keys["tower"] = {"symbol": "w", "spacing": rng.choice([0, 2, -2, 4])}
    if "momentum" in kind:
        claim_keys["momentum"] = rng.choice(MOMENTA)
    claim_keys["cell"] = _draw_tensors(rng, levels, [bond, *inner, bond], entries)
    if "choices" in kind:
        claim_keys |= {
            part: _add_random_choices(rng, levels, claim_keys[part], entries)
            for part in ("head", "cell", "tail")
        }
    return build_claim(model, boundary=boundary, **claim_keys)


def _fit_local_energy(claim):
    """Return `claim` with the energy that one configuration gives on each of its two shortest chains."""
    points, choices = [], 0 if claim.has_choices else None
    for length in claim.lengths(40)[:2]:
        psi = compute_amplitudes(claim, length, {sp.Symbol("w"): 0}, choices) if length <= 12 else {}
        if psi:
            ratio = sp.S(apply_hamiltonian(claim, length, psi, {}).get(min(psi), 0)) / sp.S(psi[min(psi)])
            points.append((length, sp.expand(ratio, complex=True)))
    return replace(claim, energy=sp.interpolate(points, LENGTH)) if points else claim


def generate_random_claim(seed, kind=""):
    """Return a claim that is sparse enough to hold often, or to fail only at an edge or at some lengths.

    Args:
        kind: Any of the words momentum, choices, fermions and disorder.
    """
    rng = random.Random(seed)
    while True:
        try:
            claim = _draw_claim(rng, kind)
        except InputError:
            continue
        if claim.lengths(10) and claim.has_choices == ("choices" in kind):
            return _fit_local_energy(claim)
