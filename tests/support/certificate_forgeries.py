"""Theorems and witnesses that the kernel must reject, each for one reason. Most of the theorems are false."""

from certificate_mutants import DELETE, iter_paths, replace_at_path
from certificate_samples import load_frozen_certificate


def build_tensor(sites=1, energy="0", **matrices):
    """Return a theorem's tensor with one choice: build_tensor(_0="1") has the matrix [[1]] on the word 0."""
    full = {word[1:]: m if isinstance(m, dict) else {"0,0": m} for word, m in matrices.items()}
    return {"sites": sites, "choices": [{"energy": energy, "matrices": full}]}


def build_term(elements, placement="bulk", *other_phases):
    """Return a theorem's term with the matrix `elements`, and those of any further phases."""
    return {"place": placement, "width": len(next(iter(elements))) // 2, "phases": [elements, *other_phases]}


def build_telescoping_witness(**changes):
    return {
        "method": "telescoping",
        "length": 4,
        "window": 2,
        "margins": [0],
        "scale": "1",
        "B": {},
    } | changes


def build_span_witness(*vectors, cells=0):
    return {"method": "span", "cells": cells, "vectors": list(vectors)}


def build_overlap_witness(**changes):
    words = {"before": "", "loop": {"0": "1"}, "after": "", "skip": 0}
    return words | ({} if "growth" in changes else {"differences": ["1"], "ratio": "1"}) | changes


def forge_certificate(eigenstate=None, nonzero=None, sample=None, root=None, **changes):
    """Return kernel.check's arguments: `changes` to the true theorem that 00...0 has no energy on a ring."""
    theorem = {
        "generators": [],
        "discs": {},
        "levels": 2,
        "odd": [],
        "forbid": [],
        "terms": [build_term({"1 1": "1"})],
    }
    theorem |= {
        "head": [],
        "cell": [VACUUM],
        "tail": [],
        "constant": "0",
        "density": "0",
        "first": 4,
        "step": 1,
    }
    witness = {
        "sample": sample or {},
        "eigenstate": eigenstate or [build_telescoping_witness()],
        "nonzero": nonzero or [build_overlap_witness()],
    }
    return {"theorem": theorem | changes, "witness": witness | ({"root": root} if root else {})}


def forge_open_chain(matrix, left, right, witness, **changes):
    """The amplitude of 00...0 on an open chain is left matrix^L right."""
    ends = {"left": build_tensor(0, _=left), "right": build_tensor(0, _=right)}
    return forge_certificate(nonzero=[witness], ends=ends, cell=[build_tensor(_0=matrix)], **changes)


VACUUM, PARTICLE, FLIP = build_tensor(_0="1"), build_tensor(_1="1"), build_term({"1 0": "1", "0 1": "1"})
HOP = build_term({"10 01": "1", "01 10": "1"})
OPEN = {"ends": {"left": build_tensor(0, _="1"), "right": build_tensor(0, _="1")}}
TOWER = {"generators": [{"name": "w"}], "tower": "w", "spacing": "0"}
SYMBOL = {"generators": [{"name": "a"}], "sample": {"a": "2 0 0"}}
SIGN = {"generators": [{"name": "s", "root": ["-1", "0"]}], "discs": {"s": "1 0 0.001"}}
ONE_PARTICLE = {"head": [PARTICLE], "phase": "1", "nonzero": [build_overlap_witness(before="1")]}
CHOICES = {"sites": 1, "choices": VACUUM["choices"] * 2}
SHEAR, FIRST, SECOND = {"0,0": "1", "0,1": "1", "1,1": "1"}, {"0,0": "1"}, {"1,0": "1"}
DIAGONAL, BOTH = {"0,0": "1", "1,1": "2"}, {"0,0": "1", "1,0": "1"}
EVEN_RINGS = {"step": 2, "terms": [build_term({"1 1": "1"}, "bulk", {"1 1": "2"})]}
CLOSED_SPAN = build_span_witness({"0": {"0": "1"}})


def load_edited_arguments(name, path, value):
    """Return kernel.check's arguments from the frozen certificate `name`, with `value` at `path`."""
    data = load_frozen_certificate(name)
    return replace_at_path({key: data[key] for key in ("theorem", "witness")}, path, value)


FORGERIES = [
    # numbers
    ("already in use", forge_certificate(generators=[{"name": "L"}])),
    ("already in use", forge_certificate(generators=[{"name": "a"}, {"name": "a"}])),
    (
        "both a root and an inverse",
        forge_certificate(generators=[{"name": "a", "root": ["1"], "inverse": "2"}]),
    ),
    ("is not a name", forge_certificate(generators=[{"name": "a be zero. Let b"}])),
    (
        "the number of generators is not",
        forge_certificate(generators=[{"name": f"a{k}"} for k in range(602)]),
    ),
    ("a degree is not", forge_certificate(generators=[{"name": "a", "root": []}])),
    ("unknown generator", forge_certificate(density="0*a")),
    ("unknown generator", forge_certificate(generators=[{"name": "a", "root": ["1*a"]}])),
    ("is not a power", forge_certificate(density="0*a^-1", **SYMBOL)),
    ("is not a fraction", forge_certificate(density="1/0")),
    ("is not a number", forge_certificate(density="0" * 200_001)),
    ("a number is not of the type", forge_certificate(density=[])),
    ("a power is not", forge_certificate(cell=[build_tensor(_0="1*a^60000")], **SYMBOL)),
    ("tower's symbol", forge_certificate(tower="w", spacing="0")),
    (
        "a constant depends on the tower",
        forge_certificate(**TOWER | {"generators": [{"name": "w"}, {"name": "a", "root": ["1*w", "0"]}]}),
    ),
    ("a constant depends on the tower", forge_certificate(constant="1*w", **TOWER)),
    ("a constant depends on the tower", forge_certificate(density="1*w", **TOWER)),
    ("a constant depends on the tower", forge_certificate(**TOWER | {"spacing": "1*w"})),
    ("a constant depends on the tower", forge_certificate(phase="1*w", **TOWER)),
    ("a constant depends on the tower", forge_certificate(terms=[build_term({"1 1": "1*w"})], **TOWER)),
    (
        "a constant depends on the tower",
        forge_certificate(cell=[build_tensor(energy="1*w", _0="1")], **TOWER),
    ),
    (
        "a constant depends on the tower",
        forge_certificate(
            root={"tensor": VACUUM, "factor": "1*w"}, phase="1", cell=[build_tensor(_0="1*w")], **TOWER
        ),
    ),
    ("a scale is zero", forge_certificate([build_telescoping_witness(scale="0")], density="1")),
    (
        "a scale has a generator that is not free",
        forge_certificate([build_telescoping_witness(scale="-1 + 1*s")], density="1 + 1*s", **SIGN),
    ),
    (
        "limit on its work",
        forge_certificate(nonzero=[build_overlap_witness(loop={"0": "9" * 9_000}, skip=99)]),
    ),
    # balls
    (
        "no value in its ball",
        forge_certificate(generators=[{"name": "a", "root": ["0"]}], discs={"a": "1 0 0.1"}),
    ),
    (
        "no value in its ball",
        forge_certificate(generators=[{"name": "a", "root": ["0", "0"]}], discs={"a": "0 0 0"}),
    ),
    (
        "no value in its ball",
        forge_certificate(generators=[{"name": "u", "inverse": "2"}], discs={"u": "1 0 0.1"}),
    ),
    ("is not a ball", forge_certificate(**SIGN | {"discs": {"s": "1 0 -1"}})),
    ("unknown key", forge_certificate(discs={"w": "1 0 0"}, **TOWER)),
    (
        "a has no ball",
        forge_certificate(
            generators=[{"name": "a"}],
            cell=[build_tensor(_0="1*a")],
            nonzero=[build_overlap_witness(ratio="1*a")],
        ),
    ),
    ("a denominator cannot", forge_certificate(generators=[{"name": "u", "inverse": "0"}])),
    # the chain
    ("a pattern's length", forge_certificate(forbid=[[]])),
    ("a level is not", forge_certificate(terms=[build_term({"2 2": "1"})])),
    ("a level is not", forge_certificate(cell=[build_tensor(_0="1", _2="1")])),
    ("a term's placement", forge_certificate(terms=[build_term({"0 0": "1"}, "left")])),
    ("changes the parity", forge_certificate(odd=[1], terms=[build_term({"0 1": "1"})])),
    ("does not have 1 sites", forge_certificate(cell=[build_tensor(_0="1", _00="1")])),
    ("is not a word", forge_certificate(cell=[build_tensor(_0="1", _a="1")])),
    ("is not a matrix index", forge_certificate(cell=[build_tensor(_0={"00,0": "1"})])),
    ("the period is not", forge_certificate(terms=[{"place": "bulk", "width": 1, "phases": []}])),
    ("choices is not", forge_certificate(head=[{"sites": 1, "choices": []}])),
    ("sites is not", forge_certificate(ends={"left": VACUUM, "right": build_tensor(0, _="1")})),
    ("no length 4", forge_certificate(cell=[], head=[VACUUM])),
    ("no length 4", forge_certificate(head=[VACUUM] * 5)),
    ("no length 5", forge_certificate(cell=[VACUUM] * 2)),
    ("a ring is too short", forge_certificate(first=1, terms=[HOP])),
    ("does not fit the period", forge_certificate(**EVEN_RINGS | {"step": 1})),
    ("needs a ring", forge_certificate(phase="1", **OPEN)),
    ("allows no choices", forge_certificate(phase="1", cell=[CHOICES])),
    ("allows no choices", forge_certificate(phase="1", cell=[build_tensor(energy="1", _0="1")])),
    (r"exp\(i k L\) is not 1", forge_certificate(phase="-1")),
    ("covers the length 4", forge_certificate([build_telescoping_witness(length=5)])),
    ("covers the length 5", forge_certificate(nonzero=[build_overlap_witness(loop={"00": "1"})])),
    ("covers the length 4", forge_certificate(odd=[1])),
    # the local identity
    ("longer than the ring", forge_certificate([build_telescoping_witness(window=5)])),
    (
        "longer than the ring",
        forge_certificate([build_telescoping_witness(window=4, twisted=True)], tail=[VACUUM], phase="1"),
    ),
    ("a window is too short", forge_certificate(terms=[build_term({"100 000": "1"})])),
    ("a window is too short", forge_certificate([build_telescoping_witness(margins=[2])], terms=[FLIP])),
    ("a window is too short", forge_certificate(forbid=[[[0], [0], [0]]])),
    ("a window is too short", forge_certificate(terms=[build_term({"100 000": "1"}, "left")], **OPEN)),
    ("a window is too short", forge_certificate(terms=[build_term({"10 00": "1"}, "right")], **OPEN)),
    ("the number of margins", forge_certificate([build_telescoping_witness(margins=[])], terms=[FLIP])),
    ("a forbidden word survives", forge_certificate(forbid=[[[0], [0]]])),
    ("has a constant part", forge_certificate(constant="1")),
    ("disorder acts", forge_certificate(terms=[build_term({"1. 0.": "1", ".1 .0": "-1"}, "disorder")])),
    ("local identity fails on", forge_certificate(density="1")),
    (
        "unknown key",
        forge_certificate(
            [build_telescoping_witness(B={"left@0": {"": {"0,0": "1"}}})], constant="-1", **OPEN
        ),
    ),
    ("sum over translations", forge_certificate(terms=[HOP], constant="1", **ONE_PARTICLE)),
    (
        "not the power given",
        forge_certificate(root={"tensor": VACUUM, "factor": "1"}, phase="1", cell=[PARTICLE]),
    ),
    (
        "a primitive cell needs a momentum",
        forge_certificate(root={"tensor": VACUUM, "factor": "1"}, cell=[build_tensor(energy="1", _0="1")]),
    ),
    # the automaton
    (
        "fails at length 4",
        forge_certificate(
            [{"method": "direct", "length": 4}, build_telescoping_witness(length=5)], density="1"
        ),
    ),
    ("the length is not", forge_certificate([{"method": "direct", "length": 0}])),
    (
        "the sites before the loop",
        forge_certificate([build_span_witness(cells=60_000)], cell=[VACUUM] * 2, step=2),
    ),
    ("cells is not", forge_certificate([build_span_witness(cells=-1)], head=[VACUUM])),
    ("reaches the loop", forge_certificate([CLOSED_SPAN], forbid=[[[1], [1]]])),
    ("has no rule", forge_certificate([build_span_witness({"0": "new"})])),
    (
        "not on zero",
        forge_certificate([build_span_witness({"0": "new"}, {"0": {"0": "-1", "1": "2"}})], density="1"),
    ),
    ("another node", forge_certificate([CLOSED_SPAN], **EVEN_RINGS)),
    ("not the combination", forge_certificate([CLOSED_SPAN], density="1")),
    ("a vector is not", forge_certificate([build_span_witness({"0": {"-1": "1"}})])),
    ("nothing uses", forge_certificate([build_span_witness({"0": {"0": "1"}, "7": "new"})])),
    ("never reached", forge_certificate([build_span_witness({"0": {"0": "1"}}, {})])),
    ("is not a method", forge_certificate([{"method": "trust"}])),
    # the state is not zero
    ("differ in length", forge_certificate(nonzero=[build_overlap_witness(loop={"0": "1/2", "00": "1/2"})])),
    ("whole number of cells", forge_certificate(head=[VACUUM], nonzero=[build_overlap_witness()])),
    ("whole number of cells", forge_certificate(cell=[VACUUM] * 2, step=2)),
    ("the overlap at length", forge_open_chain("1", "0", "1", build_overlap_witness())),
    ("the ratio of successive", forge_open_chain("0", "1", "1", build_overlap_witness(ratio="0"))),
    (
        "break their recurrence",
        forge_open_chain(DIAGONAL, {"0,0": "32", "0,1": "-1"}, BOTH, build_overlap_witness()),
    ),
    (
        "not as given",
        forge_open_chain(
            SHEAR, {"0,0": "1", "0,1": "-5"}, SECOND, build_overlap_witness(differences=["1", "1"])
        ),
    ),
    (
        "may reach zero",
        forge_open_chain(
            SHEAR, {"0,0": "1", "0,1": "-5"}, SECOND, build_overlap_witness(differences=["-5", "1"])
        ),
    ),
    (
        "may reach zero",
        forge_open_chain(
            SHEAR, {"0,0": "1", "0,1": "-5"}, SECOND, build_overlap_witness(differences=["0", "0"])
        ),
    ),
    ("the order is not", forge_certificate(nonzero=[build_overlap_witness(recurrence=["0"], growth="1")])),
    ("the order is not", forge_certificate(nonzero=[build_overlap_witness(differences=[])])),
    (
        "a constant is needed",
        forge_open_chain(
            SHEAR,
            {"0,0": "1*a", "0,1": "1"},
            SECOND,
            build_overlap_witness(differences=["1", "1*a"]),
            **SYMBOL,
        ),
    ),
    (
        "break their recurrence",
        forge_open_chain("0", "1", "1", build_overlap_witness(recurrence=["-2", "1"], growth="1")),
    ),
    (
        "do not grow",
        forge_open_chain(
            {"0,0": "1", "1,1": "9"},
            {"0,0": "6561", "0,1": "-1"},
            BOTH,
            build_overlap_witness(recurrence=["9", "-10", "1"], growth="3"),
        ),
    ),
    (
        "may stop growing",
        forge_open_chain("0", "1", "1", build_overlap_witness(recurrence=["0", "1"], growth="1")),
    ),
    (
        "the size of the growth",
        forge_certificate(
            nonzero=[build_overlap_witness(recurrence=["-1", "1"], growth="1/" + "9" * 16_000)]
        ),
    ),
]


def iter_malformed_cases(
    names=("edges", "symbolic-tower", "related-roots", "growth", "ring", "disorder-span"),
):
    """Yield (reason, data) for each kind of JSON path: a wrong type or range, an extra or a missing key."""
    seen = set()
    for name in (*names, "fermions-local", "momentum-short-ring", "momentum-repeated-cell"):
        data = load_edited_arguments(
            name, ("witness", "sample"), load_frozen_certificate(name)["witness"]["sample"]
        )
        for path, value in iter_paths(data):
            kind = tuple(key if isinstance(key, str) and key.isalpha() else "" for key in path)
            keys = tuple(filter(str.isalpha, value)) if isinstance(value, dict) else ()
            if (kind, type(value), keys) in seen:
                continue
            seen.add((kind, type(value), keys))
            yield "is not (of the type|a )|tower's symbol", replace_at_path(data, path, 1.5)
            if type(value) is int:
                yield from (("is not from", replace_at_path(data, path, number)) for number in (-1, 10**6))
            if {"name", "place", "sites", "energy", "method", "skip", "cell", "left", "tensor", "sample"} & {
                *keys
            }:
                yield "unknown key", replace_at_path(data, path, {**value, "note": "1"})
                needed = next(key for key in keys if key not in ("method", "twisted"))
                yield "is missing", replace_at_path(data, (*path, needed), DELETE)
