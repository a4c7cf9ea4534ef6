"""Compare the dimension that `parents` finds with brute force on a ring, and time `parents`."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import scarfinder

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS / "support"))
from parents_by_brute_force import compute_parent_dimension  # noqa: E402

ROWS = [  # a claim, the range, and the length of the ring for brute force
    ("published/claims/aklt-arovas-a", 2, 8),
    ("true/pxp-ring", 3, 14),
    ("true/pxp-ring", 4, 16),
    ("true/pxp-ring-chi4", 4, 16),
    ("true/clock4-ring", 2, 8),
    ("true/spin2-ring", 2, 8),
    ("published/claims/mg-chiral-dimer", 3, 12),
    ("published/claims/dh-tower", 3, 10),
    ("published/claims/helix5-tower", 2, 10),
    ("published/claims/w-parent-w", 3, 10),
    ("published/claims/onsager2-tower", 3, 10),
    ("published/claims/gen-aklt-tower", 2, 8),
    ("published/claims/xy-bond-tower", 2, 8),
    ("published/claims/bose3-tower", 2, 8),
    ("published/claims/j1j2-dm-dicke", 3, 10),
]


def main():
    rows = [(name, scarfinder.load_claim(TESTS / "cases" / f"{name}.toml"), *rest) for name, *rest in ROWS]
    # Without its defect, Arovas's quasi-particle is the valence-bond state.
    ground_state = replace(rows[0][1].drop_momentum(), head=())
    for name, claim, width, length in [("AKLT ground state", ground_state, 2, 8), *rows]:
        start_time = time.perf_counter()
        result = scarfinder.parents(claim, width)
        seconds = time.perf_counter() - start_time
        expected = compute_parent_dimension(claim, width, length)
        verdict = "ok" if result.proved and result.dimension == expected else "WRONG"
        print(f"{name:36} R = {width}: {result.dimension:3}, ring {expected:3}, {seconds:4.1f} s {verdict}")


if __name__ == "__main__":
    main()
