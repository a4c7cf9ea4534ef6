"""Every example in docs/formats.md is read without a warning, and its claims hold."""

import re
from pathlib import Path

import numpy as np

from scarfinder.model.diagnostics import list_model_warnings
from scarfinder.model.io import load_claim, load_model, new_model
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors import mpo
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy

MANUAL = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")


def check_model(path):
    model = load_model(path)
    hamiltonian = hamiltonian_module.build_sparse_hamiltonian(model, 4, "ring")[1].toarray()
    assert hamiltonian.any()
    assert np.allclose(hamiltonian, hamiltonian.conj().T)
    assert not list_model_warnings(model)


def check_claim(path):
    claim = load_claim(path)
    length = claim.lengths(8)[-1]
    rung = 2 if claim.tower else None
    hamiltonian = mpo.build_hamiltonian_mpo(claim.model.with_symbols(()), length, claim.boundary)
    for choices in claim.sequences(length, most=4):
        state = build_claim_mps(claim, length, rung=rung, choices=choices)
        energy = compute_claim_energy(claim, length, rung=rung, choices=choices)
        assert mpo.compute_residual_norm(hamiltonian, state, energy) < 1e-12


def test_the_examples_work(tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
    assert len(examples) >= 9
    for text in examples:
        name = re.match(r'name = "(.*)"', text)
        path = tmp_path / f"{name[1] if name else 'claim'}.toml"
        path.write_text(text, "utf-8")
        (check_model if name else check_claim)(path)


def test_the_template_is_a_model(tmp_path):
    check_model(new_model(tmp_path / "mine"))
