"""Claims whose nature is known from theory, for the verdict to recognise."""

import sympy as sp

from scarfinder.model.claim import parse_claim
from scarfinder.model.io import load_model
from scarfinder.model.scalars import serialise_scalar

EXCHANGE = "X[j]*X[j+1] + Y[j]*Y[j+1] + Z[j]*Z[j+1]"
NEXT_EXCHANGE = EXCHANGE.replace("j+1", "j+2")


def create_claim(model, cell, boundary="ring", energy="0", **extra_keys):
    return parse_claim(
        {"boundary": boundary, "energy": energy, "cell": cell, **extra_keys}, load_model(model).data
    )


def create_spin_model(*bulk, **extra_keys):
    return {"spin": "1/2", "bulk": list(bulk), **extra_keys}


def create_product_cell(*vectors):
    return [{str(level): [[value]] for level, value in enumerate(vector)} for vector in vectors]


def create_zero_mode_claim(model):
    """The paper's ring state of an integer-spin PXP or clock model: h's zero mode on every free site."""
    model = load_model(model)
    h = sp.zeros(model.levels)
    for (bra, ket), value in model.bulk[0].phases[0][0].entries.items():
        h[bra[1], ket[1]] = value
    mode = [1] * model.levels if model.spin is None else h.nullspace()[0] / h.nullspace()[0][0]
    cell = {str(k): [[serialise_scalar(sp.S(s * a))] * 2 for s in (1, -1)] for k, a in enumerate(mode)}
    return create_claim(model, [{**cell, "0": [[1, 0], [0, 0]]}])


def create_lesanovsky_claim(sign=1):
    model = {**load_model("lesanovsky").data}
    for key in ("bulk", "left", "right"):
        model[key] = [f"{sign} * ({term})" for term in model[key]]
    cell = [{"0": [[1, 0], [0, 0]], "1": [["-z", "-z"], ["z", "z"]]}]
    return create_claim(model, cell, "open", left=[1, 0], right=[1, 0])


def create_helix_claim(*bulk):
    """Spins that turn by a quarter from site to site, with zero energy under the XX chain."""
    return create_claim(create_spin_model(*bulk), create_product_cell((1, 1), (1, "I"), (1, -1), (1, "-I")))


XX = "X[j]*X[j+1] + Y[j]*Y[j+1]"
MULTIPLET = {"tower": {"symbol": "w", "spacing": "2/3"}}
CASES = {
    "lowest": ("ground state", create_lesanovsky_claim),
    "highest": ("ground state", lambda: create_lesanovsky_claim(-1)),
    "aklt-ground": (
        "ground state",
        lambda: create_claim(
            "aklt", [{"0": [[0, 0], ["-sqrt(2)", 0]], "1": [[-1, 0], [0, 1]], "2": [[0, "sqrt(2)"], [0, 0]]}]
        ),
    ),
    "polarised": (
        "frozen",
        lambda: create_claim("xy-spin1", create_product_cell((1, 0, 0)), energy="(D - h) * L"),
    ),
    "active-edge": (
        "frozen",
        lambda: create_claim(
            create_spin_model("n[j-1]*X[j]*n[j+1]", left="X[j]*P[j+1]"),
            create_product_cell((1, 0)),
            "open",
            "1",
            head=create_product_cell((1, 1)),
            left=[1],
            right=[1],
        ),
    ),
    "polarised-along-x": (
        "frozen",
        lambda: create_claim(
            create_spin_model("Y[j]*Y[j+1] + Z[j]*Z[j+1] + X[j]*X[j+2]/2 - X[j]*X[j+1]/3"),
            create_product_cell((1, 1)),
            energy="L/6",
        ),
    ),
    "multiplet-in-a-field": (
        "frozen",
        lambda: create_claim(
            create_spin_model(EXCHANGE, f"-({NEXT_EXCHANGE})", "2*n[j]/3"),
            create_product_cell((1, "w")),
            **MULTIPLET,
        ),
    ),
    "free-helix": ("unclear", lambda: create_helix_claim(XX)),
    "integrable-helix": (
        "unclear",
        lambda: create_claim(
            create_spin_model(XX, "-Z[j]*Z[j+1]/2"),
            create_product_cell((1, 1), (1, "exp(2*pi*I/3)"), (1, "exp(4*pi*I/3)")),
            energy="-L/2",
        ),
    ),
    "chaotic-helix": ("scar", lambda: create_helix_claim(XX, f"0.4 * ({XX.replace('j+1', 'j+3')})")),
    "paramagnet": (
        "unclear",
        lambda: create_claim(create_spin_model("X[j]"), create_product_cell((1, 1), (1, -1))),
    ),
    "one-magnon": (
        "unclear",
        lambda: create_claim(
            create_spin_model(XX, "-3*n[j]*n[j+2]", f"-({XX.replace('j+1', 'j+2')})"),
            [{"0": [[1, 0], [0, 1]], "1": [[0, 1], [0, 0]]}],
            tail=[{"0": [[0, 0], [1, 0]], "1": [[1, 0], [0, 0]]}],
        ),
    ),
    "spin3": ("scar", lambda: create_zero_mode_claim("pxp-spin3")),
    "clock7": ("scar", lambda: create_zero_mode_claim("clock7")),
}
