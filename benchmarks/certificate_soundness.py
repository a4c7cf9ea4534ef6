"""Edit certificates of every kind, and test by brute force each that is still accepted.

    python benchmarks/certificate_soundness.py --edits 5000
    python benchmarks/certificate_soundness.py --edits 0 --fuzz-minutes 10
    python benchmarks/certificate_soundness.py --edits 0 --random-claims 200

The fuzzer corrupts the files' bytes and values under limits on memory and CPU time (not on Windows).
Each input must give a Verification or an InputError. The last form compares `prove` with brute force.
"""

# ruff: noqa: E402
import argparse
import json
import random
import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))

from certificate_edits import find_claim_failure, try_edit
from certificate_mutants import iter_paths, replace_at_path
from certificate_samples import FROZEN_DIRECTORY
from exact_brute_force import find_failing_length
from sample_claims import KINDS, generate_random_claim

from scarfinder import Certificate, InputError, prove, verify
from scarfinder.certify.decision import normalise_claim

MEMORY_LIMIT_BYTES, TIMEOUT_SECONDS = 3 * 2**30, 60
NUMBERS = [0, 1, -1, 2, 9, 48, 64, 999, 6000, 99_999, 10**30, 1.5, 1e308, True, None]
TEXTS = [
    "",
    "0",
    "1/0",
    "9" * 5000,
    "1*g0^99999",
    "1*w^9999",
    "9**9**9",
    "exp(exp(999))",
    "0" * 3000,
    "(12)",
    "new",
]
TEXTS += [
    "1 0 0",
    "0 0 1",
    "\ud800",
    "'''",
    "1.0000000000000001",
    "root(x**2, 0)",
    "sqrt(-a)",
    "g0",
    "u0",
    "L",
]


def collect_certificates():
    """Return the data of the frozen certificates of both versions, and of some random claims of each kind."""
    directories = [FROZEN_DIRECTORY, ROOT / "tests" / "catalogue" / "version-1" / "proofs"]
    paths = [path for directory in directories for path in sorted(directory.iterdir())]
    frozen = [json.loads(path.read_text("utf-8")) for path in paths if path.suffix == ".json"]
    decisions = (prove(generate_random_claim(seed, kind), 20) for kind in KINDS for seed in range(12))
    return frozen + [decision.certificate.data for decision in decisions if decision.certificate]


def run_edit_trials(certificates, count):
    """Make `count` seeded edits to `certificates`, and return how many were accepted although false."""
    outcomes = Counter()
    for seed in range(count):
        outcomes[outcome := try_edit(certificates[seed % len(certificates)], seed)] += 1
        if outcome[1] == "FALSE":
            print(f"edit {seed} is accepted, and false")
    print(f"{count} edits to {len(certificates)} certificates:", dict(sorted(outcomes.items())))
    return sum(frequency for (_, result), frequency in outcomes.items() if result == "FALSE")


def corrupt_certificate(data, rng):
    """Return the bytes of the certificate `data` with some values, and perhaps some bytes, replaced."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        entries = list(iter_paths(data))
        path, value = rng.choice(entries)
        same_type_values = NUMBERS if isinstance(value, int) else TEXTS
        repeated = value * rng.choice([2, 50, 2000]) if isinstance(value, list | str) else {}
        replacements = [
            rng.choice(same_type_values),
            rng.choice(same_type_values),
            rng.choice(NUMBERS),
            rng.choice(entries)[1],
            repeated,
        ]
        data = replace_at_path(data, path, rng.choice(replacements))
        if len(json.dumps(data)) > 200_000:
            break
    text = json.dumps(data).encode()
    if rng.random() < 0.15:
        start, end = sorted(rng.randrange(len(text)) for _ in range(2))
        middle = rng.choice([b"", text[start:end] * 2, rng.randbytes(2), b"[" * 5000, b"NaN", b"1e999"])
        text = text[:start] + middle + text[rng.choice([start, start + 1, end]) :]
    return text


def run_fuzzer(certificates, minutes, first_seed):
    """Verify corrupted `certificates` for `minutes`, and count the crashes and false acceptances."""

    def raise_timeout(*_):
        raise TimeoutError

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT_BYTES, MEMORY_LIMIT_BYTES))
    signal.signal(signal.SIGPROF, raise_timeout)
    outcomes, max_seconds, seed, end_time = Counter(), 0, first_seed, time.monotonic() + 60 * minutes
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "fuzzed.json")
        while time.monotonic() < end_time:
            rng = random.Random(seed := seed + 1)
            path.write_bytes(corrupt_certificate(rng.choice(certificates), rng))
            signal.setitimer(signal.ITIMER_PROF, TIMEOUT_SECONDS)
            start = time.process_time()
            try:
                outcome = "valid" if verify(path) else "rejected"
            except InputError:
                outcome = "refused"
            except Exception as error:  # what the fuzzer is looking for
                outcome = "FAULT"
                print(f"input {seed}: {error!r:.200}", flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            max_seconds = max(max_seconds, time.process_time() - start)
            if outcome == "valid" and (data := Certificate.load(path).data):
                is_short = Certificate(data).claim.lengths(12)
                if not is_short:
                    outcome = "valid, too long to test"
                else:
                    outcome = "FALSE" if find_claim_failure(data) else "true"
            outcomes[outcome] += 1
    print(f"{seed - first_seed} fuzzed inputs: {dict(outcomes)}; the slowest took {max_seconds:.1f} s")
    return outcomes["FAULT"] + outcomes["FALSE"]


def compare_with_brute_force(count):
    """Decide `count` random claims of each kind, and return how many results brute force contradicts."""
    mismatch_count = 0
    for kind in KINDS:
        outcomes = Counter()
        for seed in range(count):
            claim = normalise_claim(generate_random_claim(seed, kind))
            decision = prove(claim, 60)
            length = decision.counterexample and decision.counterexample.length
            agrees = find_failing_length(claim, 8) == (length if length and length <= 8 else None)
            outcomes[decision.result if agrees else "WRONG"] += 1
        print(f"{kind or 'basic'}: {dict(outcomes)}", flush=True)
        mismatch_count += outcomes["WRONG"]
    return mismatch_count


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--edits", type=int, default=5000)
    parser.add_argument("--fuzz-minutes", type=float, default=0)
    parser.add_argument("--seed", type=int, default=0, help="of the fuzzer")
    parser.add_argument("--random-claims", type=int, default=0, help="of each kind")
    options, certificates = parser.parse_args(), collect_certificates()
    faults = run_edit_trials(certificates, options.edits) if options.edits else 0
    faults += compare_with_brute_force(options.random_claims) if options.random_claims else 0
    return faults + (
        run_fuzzer(certificates, options.fuzz_minutes, options.seed) if options.fuzz_minutes else 0
    )


if __name__ == "__main__":
    sys.exit(bool(main()))
