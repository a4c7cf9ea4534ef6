"""Record what the commands give on fixed seeds, or compare them with the record.

    python tests/record/record_outputs.py            # compare; the exit status is 1 on a difference
    python tests/record/record_outputs.py --write    # record again, after an intended change

The record has each command's JSON without timings, paths and prose, and a digest in place of each
certificate. Run the searches on an idle machine: a fit that exceeds its timeout changes their result.
"""

import argparse
import contextlib
import hashlib
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

RECORD_PATH = Path(__file__).with_name("outputs.json")
CASES_DIRECTORY = Path(__file__).parents[1] / "cases"
FLOAT_TOLERANCE = 1e-5
MAX_TEXT_LENGTH = 200  # longer strings and longer lists of entries are recorded as digests
PROSE_KEYS = {"reason", "warnings", "notes", "remarks", "scope"}
PATH_KEYS = {"proof", "file", "path", "entry", "claim"}
IGNORED_KEYS = {"seconds", *PROSE_KEYS, *PATH_KEYS}

# These commands are short, and no timeout affects their result, so test_record.py runs them too.
DETERMINISTIC_COMMANDS = [
    "parents {cases}/true/pxp-ring.toml --range 3",
    "search pxp --energy 0 --length 12 --starts 6 --seed 1 --workers 1",
    "tower pxp --length 12 --no-report --workers 1",
    "tower xy-spin1 --length 6 --initial nematic --no-report --workers 1",
]
LONG_COMMANDS = [
    "catalogue list --all",
    "search pxp-spin1 --energy 0 --length 12 --starts 10 --seed 2 --workers 1",
    "search pxp --energy 0 --length 10 --starts 2 --seed 3 --recipe paper --workers 1",
    "tower pxp --length 26 --energy -9.2 --variance 1e-4 --no-exact --no-report --workers 1",
    "discover pxp --starts 60 --seed 1",
    "discover pxp-spin1 --starts 60 --seed 1",
    "discover aklt --starts 60 --seed 1",
    "discover xy-spin1 --starts 30 --seed 2",
    "discover clock3 --energy 0 --method dmrgs --starts 20 --seed 1",
    "discover cluster --symbolic beta --starts 20 --seed 1",
    "discover hirsch --starts 20 --seed 1",
]


def list_prove_commands():
    """Return a `prove` command for each true, published and false sample claim."""
    return [
        f"prove {{cases}}/{directory}/{path.name} -o certificate.json"
        for directory in ("true", "published/claims", "false")
        for path in sorted((CASES_DIRECTORY / directory).glob("*.toml"))
    ]


def compute_digest(value):
    """Return a digest of the JSON value `value` that does not depend on the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def normalise_output(value, key=None):
    """Return the JSON value `value`, stored under `key`, without what varies between runs."""
    if key == "certificate" and value:
        return compute_digest(json.loads(Path(value).read_text("utf-8")))
    if isinstance(value, dict):
        return {
            name: normalise_output(item, name) for name, item in value.items() if name not in IGNORED_KEYS
        }
    if isinstance(value, list):
        items = [normalise_output(item) for item in value]
        return compute_digest(items) if key == "entries" else items
    if isinstance(value, str) and len(value) > MAX_TEXT_LENGTH:
        return compute_digest(value)
    return value


def run_command(command):
    """Run `scarfinder COMMAND --json` in an empty directory, and return its normalised output."""
    arguments = [word.format(cases=CASES_DIRECTORY) for word in command.split()]
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        process = subprocess.run(
            [sys.executable, "-m", "scarfinder", *arguments, "--json"], capture_output=True, encoding="utf-8"
        )
        if not process.stdout:
            raise RuntimeError(f"`{command}` exited with status {process.returncode}: {process.stderr}")
        output = json.loads(process.stdout) | {"exit_status": process.returncode}
        if Path("certificate.json").exists():
            output["certificate"] = "certificate.json"
        return normalise_output(output)


def find_differences(expected, actual, path=""):
    """Yield a line for each value of `expected` that `actual` lacks. Added keys are no difference."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key, value in expected.items():
            yield from find_differences(value, actual.get(key, "<missing>"), f"{path}.{key}")
    elif isinstance(expected, list) and isinstance(actual, list) and len(expected) == len(actual):
        for index, (expected_item, actual_item) in enumerate(zip(expected, actual, strict=True)):
            yield from find_differences(expected_item, actual_item, f"{path}[{index}]")
    elif isinstance(expected, float) and isinstance(actual, int | float):
        if not math.isclose(expected, actual, rel_tol=FLOAT_TOLERANCE, abs_tol=FLOAT_TOLERANCE):
            yield f"{path}: expected {expected}, got {actual}"
    elif expected != actual:
        yield f"{path}: expected {expected!r:.200}, got {actual!r:.200}"


def load_record():
    """Return the recorded outputs, by command."""
    return json.loads(RECORD_PATH.read_text("utf-8"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the record")
    parser.add_argument("--match", default="", help="compare only the commands that contain this text")
    options = parser.parse_args()
    commands = [*list_prove_commands(), *DETERMINISTIC_COMMANDS, *LONG_COMMANDS]
    if options.write:
        lines = [f"{json.dumps(command)}: {json.dumps(run_command(command))}" for command in commands]
        RECORD_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
        return
    record, difference_count = load_record(), 0
    for command in (command for command in commands if options.match in command):
        differences = list(find_differences(record[command], run_command(command)))
        print("DIFFERS" if differences else "same   ", command, flush=True)
        print("".join(f"    {line}\n" for line in differences), end="")
        difference_count += len(differences)
    sys.exit(difference_count > 0)


if __name__ == "__main__":
    main()
