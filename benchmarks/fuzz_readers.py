"""Fuzz the readers of models and claims: python benchmarks/fuzz_readers.py models --minutes 10

Each input is a mutated copy of a real file. It must be refused with an InputError, or round-trip through a
saved file; a model must then be Hermitian on a small ring. Inputs run in a child process with limits on its
memory and on the CPU time of each input, so this needs Linux or macOS. `--show N` prints input N.
"""

import argparse
import math
import multiprocessing
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from scarfinder.errors import InputError
from scarfinder.model.claim import serialise_claim
from scarfinder.model.diagnostics import find_unused_symbols
from scarfinder.model.io import load_claim, load_model, save_claim, save_model
from scarfinder.model.report import describe_model
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy
from scarfinder.tensors.numeric import compute_energy_scale

ROOT = Path(__file__).parents[1]
MAX_MEMORY_BYTES = 3 * 2**30
TIMEOUT_SECONDS = 30

NUMBERS = re.split(" ", "0 1 2 3 -1 7 15 33 0.3 0.33333333 1e40 1e-40 1e400 1e-999 (1/3) I pi sqrt(2) 9**60")
NAMES = re.split(" ", "j L x w r t h U J g hc h.c. S N C up dn a b link matter")
OPERATORS = re.split(" ", "Id P n X Z Sx Sy Sz Sp Sm S C Cdag B Bdag N ketbra(0,1) ketbra('1*x','0*x')")
FUNCTIONS = ["sqrt", "exp", "cos", "sin", "cosh", "sinh", "tanh", "dag", "-"]
PUNCTUATION = [*"[]{}()\"'=,.#*+-/^\\\n\0 −“”β†√²", "**", "[[", "]]", " + hc", "\ud800"]
SITE_KINDS = ["fermion", "boson 1", "boson 3", "spin 1/2", "spin 1", "levels 3", "levels 12", "spin 15"]
LINE_TEMPLATES = [
    *("site = {kind}", "[site]\nup = {kind}\ndn = {kind}", "forbid = [{term}]", "disorder = [{term}]"),
    *("left = {term}", "disorder_seed = {number}", "[operators]\nh = {term}", "[parameters]\ng = {number}"),
    *('momentum = "2*pi/3"', "momentum = {number}", "[[cell.choices]]\nenergy = {number}\n0 = [[{number}]]"),
    *('[tower]\nsymbol = "w"\nspacing = {number}', 'symbols = ["g", "t", "h"]', "from_length = {number}"),
]


def generate_expression(rng, depth, with_operators):
    """Return the text of a random expression of at most `depth` levels; a scalar unless `with_operators`."""

    def generate_operand(with_operators=with_operators):
        return generate_expression(rng, depth - 1, with_operators)

    draw = rng.random()
    if depth == 0 or draw < 0.15:
        if with_operators and rng.random() < 0.65:
            site = rng.choice(["j", "j", "j+1", "j+1", "j-1", "j+2", "j+r", "j+9"])
            return f"{rng.choice(OPERATORS)}[{site}{rng.choice(['', '', '', ', up', ', dn', ', a'])}]"
        return rng.choice(NAMES if rng.random() < 0.12 else NUMBERS)
    if draw < 0.7:
        signs = ["+", "-", "*", "*", "*", "/", "**"] + (["."] if with_operators else [])
        return f"({generate_operand()} {rng.choice(signs)} {generate_operand()})"
    if draw < 0.82:
        return f"{rng.choice(FUNCTIONS)}({generate_operand()})"
    if draw < 0.9 or not with_operators:
        centre, degree = rng.choice(NUMBERS), rng.choice([2, 3, 5, 12, 32])
        slope, constant, guess = (generate_operand(False) for _ in range(3))
        return f"root((x - {centre})**{degree} + {slope}*x - {constant}, {guess})"
    return (
        f"({generate_operand()} + hc)"
        if draw < 0.96
        else f"sum({generate_operand()}, r, {rng.choice(NUMBERS[:9])}, 3)"
    )


def mutate_text(rng, text, corpus):
    """Return `text` with one random token or line changed. A new line may come from a file in `corpus`."""
    string_pattern = r'"[^"\n]*"(?=[,\]\n])' if rng.random() < 0.5 else ""
    tokens = [token for token in re.findall(string_pattern + r"|\w+|\s+|.", text) if token]
    token_index = rng.randrange(len(tokens) or 1)
    term = f'"{generate_expression(rng, 3, True)} + hc"'
    number = f'"{generate_expression(rng, 2, False)}"'
    lines = text.split("\n")
    line_index = rng.randrange(len(lines))
    mutation = rng.randrange(9)
    if mutation < 2:  # replace a value by a random one
        values = [k for k, token in enumerate(tokens) if token[0] == '"' or token.isdigit()] or [token_index]
        token_index = rng.choice(values)
        old_value = "".join(tokens[token_index : token_index + 1])
        tokens[token_index : token_index + 1] = [
            term if "[" in old_value else number if old_value[:1] == '"' else rng.choice(NUMBERS)
        ]
    elif mutation == 2:
        tokens[token_index : token_index + rng.randrange(3)] = [rng.choice(PUNCTUATION)]
    elif mutation < 5:  # replace a word by another
        token_index = rng.choice([k for k, token in enumerate(tokens) if token.isalnum()] or [token_index])
        tokens[token_index : token_index + 1] = [
            rng.choice(rng.choice([NUMBERS, NAMES, OPERATORS, FUNCTIONS, tokens or [""]]))
        ]
    else:
        new_line = rng.choice(LINE_TEMPLATES).format(
            kind=f'"{rng.choice(SITE_KINDS)}"', term=term, number=number
        )
        corpus_line = rng.choice(rng.choice(corpus).split("\n"))
        if mutation == 5:
            del lines[line_index]
        elif mutation == 6:
            lines.insert(line_index + 1, corpus_line)
        else:
            lines.insert(line_index, new_line)
        return "\n".join(lines)
    return "".join(tokens)


def load_corpus(reader):
    """Return the shipped and test files for `reader` as texts, without comments and with absolute paths."""
    texts = []
    for path in sorted([*ROOT.glob("discovery/models/*.toml"), *ROOT.glob("tests/cases/**/*.toml")]):
        text = re.sub(r"(?m)^(#|description).*\n", "", path.read_text("utf-8"))
        if model := re.search(r'(?m)^model = "(.*\.toml)"', text):
            text = text.replace(model[1], (path.parent / model[1]).as_posix())
        if ("[[cell]]" in text) == (reader == "claims"):
            texts.append(text)
    return texts


def generate_input(reader, texts, seed, index):
    """Return the bytes of input `index` for `reader`: a mutant of one of `texts`, or a random model."""
    rng = random.Random(f"{seed} {index}")
    text = rng.choice(texts)
    if reader == "models" and rng.random() < 0.3:
        site = rng.choice(
            [f'"{kind}"' for kind in SITE_KINDS] + ['{up = "fermion", dn = "fermion", a = "spin 1/2"}']
        )
        return f'site = {site}\nbulk = "{generate_expression(rng, rng.randint(1, 4), True)} + hc"\n'.encode()
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        text = mutate_text(rng, text, texts)
    return text.encode(rng.choice(["utf-8"] * 20 + ["utf-16", "cp1252"]), "replace")


def check_model(path):
    """Assert that the model at `path` round-trips through a file and is Hermitian on a small ring."""
    report = describe_model(path)
    model = report.model
    assert report.text()
    reloaded = load_model(save_model(model, path.with_name("saved.toml")))
    assert [term.phases for term in reloaded.terms] == [term.phases for term in model.terms]
    length = model.ring_period * math.ceil(2 * model.width / model.ring_period)
    if model.levels**length <= 5000:
        try:
            matrix = hamiltonian.build_sparse_hamiltonian(model, length, "ring")[1]
        except InputError:  # beyond floating point, or no configuration
            return
        largest = max([abs(matrix).max(), compute_energy_scale(model)])
        assert abs(matrix - matrix.conj().T).max() <= 1e-9 * largest


def check_claim(path):
    """Assert that the claim at `path` round-trips through a file and gives an MPS at its first length."""
    claim = load_claim(path)
    find_unused_symbols(claim)
    reloaded = load_claim(save_claim(claim, path.with_name("saved.toml")))
    assert reloaded.lengths(40) == claim.lengths(40)
    assert serialise_claim(reloaded).keys() == serialise_claim(claim).keys()
    for length in claim.lengths(12)[:1]:
        choices = next(claim.sequences(length, most=1))
        try:
            compute_claim_energy(claim, length, choices=choices)
            assert build_claim_mps(claim, length, choices=choices).length == length
        except InputError:  # not finite, or no polynomial in the tower's symbol
            pass


def run_worker(options, deadline, counts):
    """Check inputs until `deadline`, a value of time.monotonic, under limits on memory and CPU time.

    `options` are the command-line arguments. The shared array `counts` is updated with the index of the
    current input, the number of accepted inputs and the number of failures.
    """
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    texts = load_corpus(options.reader)
    check = check_model if options.reader == "models" else check_claim
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "input.toml"
        while time.monotonic() < deadline:
            path.write_bytes(generate_input(options.reader, texts, options.seed, counts[0]))
            signal.setitimer(signal.ITIMER_PROF, TIMEOUT_SECONDS)  # which ends the process, even inside C
            try:
                check(path)
                counts[1] += 1
            except InputError as error:
                if not error.file or len(str(error)) > 2000:
                    counts[2] += 1
                    print(f"input {counts[0]}: no file, or too long: {str(error)[:300]}", flush=True)
            except Exception:
                counts[2] += 1
                print(f"input {counts[0]}: {traceback.format_exc(limit=-3)[-1500:]}", flush=True)
            counts[0] += 1


def main():
    """Run workers until the time ends, restarting any that is killed; return 1 if an input failed, else 0."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reader", choices=["models", "claims"])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", type=int, metavar="N")
    options = parser.parse_args()
    if options.show is not None:
        sys.stdout.buffer.write(
            generate_input(options.reader, load_corpus(options.reader), options.seed, options.show)
        )
        return 0
    counts = multiprocessing.Array("q", 3, lock=False)
    deadline = time.monotonic() + 60 * options.minutes
    while time.monotonic() < deadline:
        # A child of the default fork server would not count in this process's RUSAGE_CHILDREN.
        child = multiprocessing.get_context("spawn").Process(
            target=run_worker, args=(options, deadline, counts)
        )
        child.start()
        child.join()
        if child.exitcode:
            print(f"input {counts[0]}: exceeded a limit, or crashed (exit {child.exitcode})", flush=True)
            counts[0] += 1
            counts[2] += 1
    seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    print(f"{counts[0]} inputs in {seconds:.0f} CPU seconds: {counts[1]} accepted, {counts[2]} failures")
    return int(counts[2] > 0)


if __name__ == "__main__":
    sys.exit(main())
