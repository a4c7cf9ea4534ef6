"""A true claim of each kind, and the frozen certificates that were made of them."""

import json
from pathlib import Path

from sample_claims import FIELD, build_claim, build_vacuum_claim

CASES = Path(__file__).parents[1] / "cases"
FROZEN_DIRECTORY = Path(__file__).parents[1] / "certify" / "version-2"

HEISENBERG = {"spin": "1/2", "bulk": ["g * S[j].S[j+1]", "n[j]"], "parameters": {"g": 1}}
FREE_FERMIONS = {"site": "fermion", "bulk": ["Cdag[j]*C[j+1] + hc"]}
VACUUM, PARTICLE = {"0": [[1]]}, {"1": [[1]]}
W_RING_KEYS = {"head": [{"0": [[0, 0], [1, 0]], "1": [[0, 0], [0, 1]]}], "boundary": "ring"}
W_CELL = [{"0": [[1, 0], [0, 1]], "1": [[0, 1], [0, 0]]}]


def build_magnon_claim(cell, head, momentum, **claim_keys):
    """Return the claim of one magnon of the ferromagnet HEISENBERG, with `momentum`."""
    energy = f"g * (L/4 + cos({momentum}) - 1) + 1"
    return build_claim(
        HEISENBERG, cell, boundary="ring", head=head, momentum=momentum, energy=energy, **claim_keys
    )


CLAIMS = {
    "open": lambda: CASES / "true" / "pxp-gamma12.toml",
    "ring": lambda: CASES / "true" / "pxp-ring.toml",
    "edges": lambda: build_claim(
        {"levels": 2, "bulk": ["X[j] - X[j+1]", "(-1)**j * n[j]"], "left": ["-X[j]"], "right": ["X[j]"]},
        [VACUUM],
    ),
    "symbolic-tower": lambda: build_claim(
        HEISENBERG,
        [{"0": [["1/(g - 3)"]], "1": [["w"]]}],
        left=["(2 + 2*w) / (1 + w)**2 * (1 + w)"],
        energy="g * (L - 1) / 4",
        tower={"symbol": "w", "spacing": 1},
        symbols=["g"],
    ),
    "exponentials": lambda: build_vacuum_claim([["exp(-a) + sqrt(a + 1) / (pi - 3)"]], symbols=["a"]),
    "related-roots": lambda: build_vacuum_claim([["sqrt(2) + sqrt(3) + sqrt(6) + 1/sqrt(3 + sqrt(2))"]]),
    "growth": lambda: build_vacuum_claim([[1, 1], [1, 0]], left=[1, 1], right=[1, "sqrt(2)"]),
    "polynomial": lambda: build_vacuum_claim([[1, 1], [0, 1]], left=[1, "-7/2"], right=[0, 1]),
    "span": lambda: CASES / "published" / "claims" / "w-parent-w.toml",
    "momentum": lambda: CASES / "published" / "claims" / "aklt-arovas-a.toml",
    "momentum-tower": lambda: build_magnon_claim(
        [{"0": [[1]], "1": [["w"]]}], [PARTICLE], "pi", tower={"symbol": "w", "spacing": 1}
    ),
    "momentum-repeated-cell": lambda: build_magnon_claim([{"00": [[2]]}], [{"10": [[1]]}], "2*pi/3"),
    "momentum-short-ring": lambda: build_magnon_claim([VACUUM], [{"100": [[1]]}], "2*pi/3", from_length=3),
    "choices": lambda: build_claim(
        {"levels": 2, "forbid": ["11"], "bulk": ["P[j-1] * X[j] * P[j+1] * (1 + (-1)**j) / 2"]},
        [{"choices": [{"energy": s, "0": [[1]], "1": [[s]]} for s in (1, -1)]}, VACUUM],
        boundary="ring",
        from_length=4,
    ),
    "fermions-local": lambda: CASES / "built-in" / "hubbard-eta.toml",
    "fermions-span": lambda: build_claim(FREE_FERMIONS, W_CELL, energy=2, **W_RING_KEYS),
    "fermions-momentum": lambda: build_claim(
        FREE_FERMIONS, [VACUUM], boundary="ring", head=[PARTICLE], momentum="pi", energy=-2
    ),
    "disorder-local": lambda: CASES / "built-in" / "onsager-disordered-pairs.toml",
    "disorder-span": lambda: build_claim(
        {**FIELD, "disorder": ["S[j].S[j+1] - 1/4"]},
        [VACUUM],
        boundary="ring",
        head=[PARTICLE],
        momentum="0",
        energy=1,
    ),
}


def load_frozen_certificate(name):
    """Return the data of the stored certificate of CLAIMS[name]."""
    return json.loads((FROZEN_DIRECTORY / f"{name}.json").read_text("utf-8"))
