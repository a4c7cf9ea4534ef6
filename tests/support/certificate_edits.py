"""Seeded edits to valid certificates. Whatever is still accepted must be true by brute force."""

import json
import random
from contextlib import suppress
from functools import cache

import certificate_brute_force
import exact_brute_force
from certificate_mutants import mutate_randomly

from scarfinder import kernel
from scarfinder.certify.certificate import Certificate, verify
from scarfinder.certify.meaning import parse_meaning
from scarfinder.certify.verification import parse_certificate_claim
from scarfinder.errors import InputError

MAX_STATES, MAX_LENGTH = 300, 8  # for brute force, beyond the first length


@cache
def _find_theorem_failure(text):
    """Return the first length at which the theorem in the JSON `text` fails by brute force, or None."""
    return certificate_brute_force.find_failing_length(json.loads(text), MAX_STATES)


@cache
def _find_claim_failure(text):
    """Return the first length at which the claim of the certificate in the JSON `text` fails, or None."""
    claim = Certificate(json.loads(text)).claim
    max_length = max(n for n in range(MAX_LENGTH + 1) if claim.model.levels**n <= MAX_STATES)
    values = dict.fromkeys(claim.symbols, 5)
    return exact_brute_force.find_failing_length(claim, max(max_length, claim.lengths(1000)[0]), values)


def _regenerate_theorem(data):
    """Return `data` with the theorem generated again from its edited text, and the same witness."""
    with suppress(kernel.VerificationError, InputError):
        ring = kernel.Ring(data["theorem"]["generators"], data["theorem"].get("tower"))
        theorem = parse_meaning(parse_certificate_claim(data), ring, data["meaning"]).encode_theorem()
        return {**data, "theorem": {key: data["theorem"][key] for key in ("generators", "discs")} | theorem}
    return data


def find_claim_failure(data):
    """Return the first length at which the claim of the valid certificate `data` fails, or None."""
    blank = dict.fromkeys(data.keys() - {"format", "version", "model", "claim"})
    return _find_claim_failure(json.dumps({**data, **blank}, sort_keys=True))


def try_edit(data, seed):
    """Edit the certificate `data` at random; return the kind of edit and "rejected", "true" or "FALSE"."""
    rng = random.Random(seed)
    kind = rng.choice(["anywhere", "text", "theorem", "theorem"] if "theorem" in data else ["anywhere"])
    parts = {"anywhere": ["model", "claim", "excluded", "meaning", "theorem", "witness"]}
    parts |= {"text": ["model", "claim"], "theorem": ["theorem"]}
    data = mutate_randomly(data, rng, parts[kind])
    if kind == "text" and "model" in data and "claim" in data:
        data = _regenerate_theorem(data)
    if rng.random() < 0.3 and "witness" in data:
        data = mutate_randomly(data, rng, ["witness"])
    if kind != "theorem":
        if not verify(Certificate(data)):
            return kind, "rejected"
        return kind, "FALSE" if find_claim_failure(data) else "true"
    try:  # as the standalone script would, with no text to compare with
        kernel.check(data.get("theorem"), data.get("witness"))
    except kernel.VerificationError:
        return kind, "rejected"
    return kind, "FALSE" if _find_theorem_failure(json.dumps(data["theorem"])) else "true"
