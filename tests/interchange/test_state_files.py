"""State files: round trips, other programs' layouts, corrupt files, LaTeX and the `convert` command."""

import json
import os
import pickle
import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from required_programs import requires_pdflatex

from scarfinder.cli import main
from scarfinder.errors import InputError
from scarfinder.interchange.conversion import convert, state_at, to_latex
from scarfinder.interchange.numpy_arrays import from_numpy
from scarfinder.interchange.state_files import FORMAT_SUFFIXES, read_state, write_state
from scarfinder.model.claim import parse_claim
from scarfinder.model.io import load_claim, load_model, save_claim
from scarfinder.tensors.claim_state import compute_claim_energy
from scarfinder.tensors.mpo import build_hamiltonian_mpo, compute_residual_norm
from scarfinder.tensors.mps import MPS

NUMERIC = [format for format in FORMAT_SUFFIXES if format != "latex"]


def create_random_state(levels, bonds, seed=0, imaginary=1j):
    random = np.random.default_rng(seed)
    shapes = [(left, levels, right) for left, right in zip([1, *bonds], [*bonds, 1], strict=True)]
    return MPS([random.normal(size=shape) + imaginary * random.normal(size=shape) for shape in shapes])


@pytest.mark.slow
@pytest.mark.parametrize("format", NUMERIC)
@settings(max_examples=8)
@given(
    levels=st.integers(2, 4),
    bonds=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    imaginary=st.sampled_from([0, 1j]),
    order=st.sampled_from(["levels", "up-down"]),
)
def test_file_round_trip_preserves_amplitudes(tmp_path, format, levels, bonds, imaginary, order):
    state = create_random_state(levels, bonds, imaginary=imaginary)
    path = write_state(state, tmp_path / f"state{FORMAT_SUFFIXES[format]}", order=order)
    assert np.allclose(read_state(path).to_vector(), state.normalised().to_vector())


@pytest.mark.slow
def test_every_true_claim_gives_an_eigenstate_of_a_long_chain(cases):
    paths = sorted((cases / "true").glob("*.toml"))
    assert len(paths) >= 14
    for path in paths:
        claim = load_claim(path)
        length, member = claim.lengths(40)[-1], 3 if claim.tower else None
        operator = build_hamiltonian_mpo(claim.model, length, claim.boundary)
        energy = compute_claim_energy(claim, length, rung=member)
        assert compute_residual_norm(operator, state_at(claim, length, member=member), energy) < 1e-9, (
            path.name
        )


@pytest.mark.slow
def test_members_of_a_manifold_and_a_quasi_particle_are_eigenstates(cases, tmp_path):
    claim_directory, path = cases / "published" / "claims", tmp_path / "psi.npz"
    for name, length, options, energy in [
        ("spin3half-manifold", 9, ["--member", "0"], 3.5),
        ("spin3half-manifold", 9, ["--choices", "1,0,1,1,2"], -1.5),
        ("aklt-arovas-b", 20, [], 2),
    ]:
        command = [
            "convert",
            str(claim_directory / f"{name}.toml"),
            "--length",
            str(length),
            "-o",
            str(path),
            "--json",
        ]
        assert json.loads(CliRunner().invoke(main, command + options).stdout)["energy"] == pytest.approx(
            energy
        )
        claim = load_claim(claim_directory / f"{name}.toml")
        assert (
            compute_residual_norm(
                build_hamiltonian_mpo(claim.model, length, claim.boundary), read_state(path), energy
            )
            < 1e-7
        )


def test_longest_chain_does_not_overflow(cases):
    state = state_at(load_claim(cases / "true" / "pxp-ring-chi4.toml"), 1000)
    assert state.norm() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "length", "member", "cause"),
    [
        ("true/pxp-ring", 11, None, "does not cover the length 11"),
        ("true/pxp-ring", 10**9, None, "limit of 1000"),
        ("true/pxp-ring", 12, 1, "only a tower"),
        ("true/xy-tower", 12, None, "choose a member"),
        ("true/xy-tower", 12, 13, "is zero"),
        ("true/xy-tower", 12, 10**9, "limit of"),
        ("true/aklt-tower", 10, 5, "is zero"),  # by cancellation
        ("false/zero-state", 12, None, "is zero"),
    ],
)
def test_state_that_does_not_exist_is_refused(cases, name, length, member, cause):
    with pytest.raises(InputError, match=cause):
        state_at(load_claim(cases / f"{name}.toml"), length, member=member)


def test_npz_with_other_keys_and_leg_orders_is_read(tmp_path):
    state = create_random_state(3, [2] * 11)
    np.savez(tmp_path / "unnamed.npz", *state.tensors)
    trimmed = [state.tensors[0][0], *state.tensors[1:-1], state.tensors[-1][:, :, 0]]
    np.savez(tmp_path / "named.npz", energy=1.5, **{f"A{k + 1}": tensor for k, tensor in enumerate(trimmed)})
    for name in ("unnamed.npz", "named.npz"):
        assert read_state(tmp_path / name, order="levels").fidelity(state) == pytest.approx(1)
    swapped = from_numpy([tensor.transpose(1, 0, 2) for tensor in state.tensors], legs="plr", order="levels")
    assert swapped.fidelity(state) == pytest.approx(1)


def test_outer_bonds_are_traced():
    tensor = np.random.default_rng(1).normal(size=(2, 3, 2))
    expected = np.einsum("asb,btc,cua->stu", tensor, tensor, tensor).ravel()
    assert np.allclose(from_numpy([tensor] * 3, order="levels", legs="lpr").to_vector(), expected)


def test_reversed_vector_is_rejected_until_its_order_is_given(cases, tmp_path):
    state = state_at(load_claim(cases / "true" / "pxp-gamma12.toml"), 8)
    np.save(tmp_path / "psi.npy", state.to_vector()[::-1])
    with pytest.raises(InputError, match="levels reversed"):
        read_state(tmp_path / "psi.npy", "pxp", order="levels", length=8)
    assert read_state(tmp_path / "psi.npy", "pxp", order="up-down", length=8).overlap(state) == pytest.approx(
        1
    )
    with pytest.raises(InputError, match="give the model"):
        read_state(tmp_path / "psi.npy")


def test_itensor_files_are_column_major_from_up_to_down(tmp_path):
    up, down = [0, 1], [1, 0]
    with h5py.File(write_state(MPS.product([up, down]), tmp_path / "neel.itensor.h5")) as file:
        assert np.abs(file["psi/MPS[1]/storage/data"][()]).tolist() == [1, 0]
        assert file["psi/MPS[2]/inds/index_2/tags/tags"][()] == b"S=1/2,Site,n=2"
        assert file["psi/MPS[1]/inds/index_2/id"][()] == file["psi/MPS[2]/inds/index_1/id"][()]
    state = create_random_state(3, [2, 2]).compress()
    with h5py.File(write_state(state, tmp_path / "psi.itensor.h5")) as file:
        storages = [file[f"psi/MPS[{n}]/storage"] for n in (1, 2, 3)]
        assert storages[1].attrs["type"] == b"Dense{ComplexF64}"
        assert storages[1]["data"].id.get_type().get_member_name(0) == b"r"
        first, second, third = (storage["data"][()] for storage in storages)
    reversed_legs = first.reshape(2, 3), second.reshape(2, 3, 2), third.reshape(3, 2)
    assert np.allclose(np.einsum("as,bta,ub->stu", *reversed_legs).ravel(), state.to_vector()[::-1])


def test_itensor_block_sparse_storage_is_read(tmp_path):
    path = write_state(create_random_state(2, [2]), tmp_path / "psi.itensor.h5")
    blocks = {1: ([3.0, 4.0], [1, 1, 0, 2, 2, 1]), 2: ([1.0, -1.0], [1, 2, 0, 2, 1, 1])}
    with h5py.File(path, "r+") as file:
        for site, (entries, offsets) in blocks.items():
            tensor = file[f"psi/MPS[{site}]"]
            del tensor["storage"]
            tensor["store/data"], tensor["store/offsets"] = entries, offsets
            tensor["store"].attrs["type"] = "BlockSparse{Float64}"
            tensor["inds/index_1/space/dims"] = tensor["inds/index_2/space/dims"] = [1, 1]
    assert read_state(path).amplitudes([[1, 0], [0, 1], [0, 0], [1, 1]]).tolist() == [3, -4, 0, 0]


def test_itensor_qubits_need_an_order_and_several_states_a_name(tmp_path):
    path = write_state(MPS.product([[0, 1], [1, 0]]), tmp_path / "psi.itensor.h5")
    with h5py.File(path, "r+") as file:
        file.copy("psi", "other")
        del file["other/MPS[1]/inds/index_1/tags/tags"]
        file["other/MPS[1]/inds/index_1/tags/tags"] = "Qubit,Site,n=1"
    with pytest.raises(InputError, match='"other", "psi"'):
        read_state(path)
    with pytest.raises(InputError, match="--order"):
        read_state(path, name="other")
    assert abs(read_state(path, name="other", order="levels").amplitudes([[0, 1]])[0]) == 1


class FileCreatingPayload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    payload = FileCreatingPayload(tmp_path / "created-by-unpickling")
    (tmp_path / "psi.pkl").write_bytes(pickle.dumps(payload))
    np.savez(tmp_path / "psi.npz", site_0=np.array([payload]))
    np.save(tmp_path / "psi.npy", np.array([payload]))
    for name in ("psi.pkl", "psi.npz", "psi.npy"):
        with pytest.raises(InputError, match="pickle"):
            read_state(tmp_path / name)
    assert not payload.path.exists()


def test_external_link_and_oversized_dataset_are_rejected(tmp_path):
    path = write_state(create_random_state(2, [2]), tmp_path / "psi.itensor.h5")
    other = shutil.copy(path, tmp_path / "other.h5")
    key = "psi/MPS[1]/storage/data"
    with h5py.File(path, "r+") as file:
        del file[key]
        file[key] = h5py.ExternalLink(str(other), key)
    with pytest.raises(InputError, match="is a link"):
        read_state(path)
    with h5py.File(other, "r+") as file:
        del file[key]
        file.create_dataset(key, (10**11,), float, chunks=(16,))
    with pytest.raises(InputError, match="limit"):
        read_state(other)


@pytest.mark.parametrize("format", NUMERIC)
def test_truncated_file_is_rejected_by_name(tmp_path, format):
    path = write_state(create_random_state(2, [2, 2]), tmp_path / f"psi{FORMAT_SUFFIXES[format]}")
    contents = path.read_bytes()
    for size in (0, 5, len(contents) // 2, len(contents) - 30):
        path.write_bytes(contents[:size])
        with pytest.raises(InputError, match=path.name):
            read_state(path)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ([np.ones((1, 2, 2)), np.ones((3, 2, 1))], "site 1 starts with a bond of 3"),
        ([np.ones((1, 2, 1)), np.ones((1, 3, 1))], "site 1 has 3 levels"),
        ([np.ones((1, 2, 1)), np.zeros((1, 2, 1))], "is zero"),
        ([np.full((1, 2, 1), np.nan)], "not a finite number"),
        ([np.ones((1, 2, 1, 1))], "has the shape"),
        ([], "from 1"),
    ],
)
def test_invalid_arrays_are_rejected(arrays, cause):
    with pytest.raises(InputError, match=cause):
        from_numpy(arrays)


def create_claim_with_special_characters():
    name = r"\input{x} <b> 100% _&$#^~ Schrödinger β 量"
    model = load_model({"name": name, "spin": 1, "bulk": "λ * Sz[j]", "parameters": {"λ": 2, "a_b_c": 0.5}})
    matrix = [["root(x**3 - x - 1, 1.32)", "θ/3", *range(10)]] * 12
    data = {
        "boundary": "ring",
        "energy": "-λ*L",
        "symbols": ["θ"],
        "cell": [{"0": matrix}],
        "tail": {"00": matrix},
    }
    return parse_claim(data, model.data)


def test_latex_escapes_user_text(cases):
    text = to_latex(create_claim_with_special_characters())
    assert text.isascii()
    assert r"\input" not in text
    assert r"\textbackslash{}input\textbraceleft{}x" in text
    assert r"is the root of $x^{3} - x - 1$" in text
    assert r"\frac{1}{9}" in to_latex(create_claim_with_special_characters(), values={"θ": "1/3"})
    tower = load_claim(cases / "true" / "xy-tower.toml")
    assert r"E = -\frac{24}{5}" in to_latex(tower, 12, member=3)


@requires_pdflatex
def test_latex_compiles(cases, tmp_path):
    tower = load_claim(cases / "true" / "aklt-tower.toml")
    for claim in (create_claim_with_special_characters(), replace(tower, head=tower.cell)):
        convert(claim, tmp_path / "state.tex")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "state.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stdout
        assert "Overfull" not in run.stdout


def test_convert_command_sets_parameters_and_reads_its_output(cases, tmp_path):
    first, second = str(tmp_path / "psi.itensor.h5"), str(tmp_path / "psi.npz")
    arguments = [str(cases / "true" / "xy-tower.toml"), "--length", "8", "--member", "1", "--set", "h=2"]
    result = CliRunner().invoke(main, ["convert", *arguments, "-o", first, "--json"])
    assert json.loads(result.stdout)["energy"] == pytest.approx(2 * (2 - 8) + 0.8)
    result = CliRunner().invoke(main, ["convert", first, "-o", second, "--model", "xy-spin1"])
    assert result.exit_code == 0
    assert "numpy.load" in result.stdout
    operator = build_hamiltonian_mpo(load_model("xy-spin1", {"h": 2}), 8, "open")
    assert compute_residual_norm(operator, read_state(second), -11.2) < 1e-10
    for invalid_options in (
        ["-o", first],
        ["-o", "psi.h5"],
        ["-o", second, "--model", "pxp"],
        ["-o", "psi.tex"],
    ):
        assert CliRunner().invoke(main, ["convert", first, *invalid_options]).exit_code == 2


def test_convert_never_replaces_an_input(cases, tmp_path):
    claim_file = save_claim(
        load_claim(cases / "true" / "pxp-ring.toml"), tmp_path / "c.toml", tmp_path / "m.toml"
    )
    state_file = convert(claim_file, tmp_path / "psi.npz", length=8).path
    contents = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for source, output, options in [
        (claim_file, "c.toml", {"length": 8}),
        (claim_file, "m.toml", {"length": 8}),
        (load_claim(claim_file), "m.toml", {"length": 8}),
        (state_file, "m.toml", {"model": tmp_path / "m.toml"}),
    ]:
        with pytest.raises(InputError, match="overwrite the input"):
            convert(source, tmp_path / output, "numpy", **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == contents


@pytest.mark.parametrize("format", NUMERIC)
def test_state_is_written_through_a_symlink(tmp_path, format):
    state, link = create_random_state(2, [2]), tmp_path / "link"
    os.symlink(tmp_path / "target", link)
    write_state(state, link, format)
    assert link.is_symlink()
    assert read_state(tmp_path / "target").fidelity(state) == pytest.approx(1)
