"""Count the random families in which a state planted at hidden values of two couplings is recovered.

    python benchmarks/tuning.py [--families 20] [--seconds 60]

Each family gets the schedule of `discover --tune` on one core, until the planted couplings are recognised
exactly and a claim there is proved, or until its CPU time limit.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from planted_models import build_planted_family  # noqa: E402

from scarfinder import narrow  # noqa: E402
from scarfinder.fit.bulk import fit_bulk  # noqa: E402
from scarfinder.inverse.tuning import jobs  # noqa: E402
from scarfinder.inverse.tuning.family import ModelFamily, parse_couplings  # noqa: E402
from scarfinder.tensors.uniform_mps import Bulk  # noqa: E402
from scarfinder.uniform.reduction import is_same_state  # noqa: E402

SHAPES = [(3, 2, 2), (4, 3, 2), (2, 2, 3), (2, 3, 4), (3, 3, 3)]  # levels, bond, width


def measure_recovery_seconds(model, hidden_couplings, planted_bulk, timeout):
    """Return the CPU seconds of search until `planted_bulk` is found at exactly `hidden_couplings`.

    Return None if that takes more than `timeout` seconds, or if no claim is proved there.
    """
    start_time = time.process_time()
    family = ModelFamily(model, parse_couplings(model, list(hidden_couplings)))
    expected_member = {name: str(value) for name, value in hidden_couplings.items()}
    for batch in jobs.schedule_tuned_batches(family, 10):
        if time.process_time() - start_time > timeout:
            break
        for hit in jobs.search_batch(family, batch, 0).hits:
            if not is_same_state(Bulk(tuple(hit.tensors)), planted_bulk):
                continue
            locus = jobs.compute_locus(family, hit, None)
            seconds = time.process_time() - start_time
            if locus and locus.member == expected_member:
                member = family.build_model(locus.member)
                fits = (fit_bulk(member, Bulk(tuple(cell)), ["ring"]) for cell in locus.bulks.values())
                is_proved = any(narrow(claim).certificate for fit in fits for claim in fit.claims)
                return seconds if is_proved else None
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--families", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    recovered_count = 0
    for number in range(options.families):
        shape = SHAPES[number % len(SHAPES)]
        model, hidden, planted = build_planted_family(np.random.default_rng(100 + number), *shape)
        seconds = measure_recovery_seconds(model, hidden, planted, options.seconds)
        recovered_count += seconds is not None
        outcome = "missed" if seconds is None else f"{seconds:.1f} s"
        print(f"levels, bond, width = {shape}; {hidden}: {outcome}", flush=True)
    print(f"{recovered_count} of {options.families} recovered")


if __name__ == "__main__":
    main()
