"""A short check of the package without its extras. `make test-core` runs it on the latest Python."""

import pytest

import scarfinder


def test_every_public_name_imports():
    assert len(scarfinder.__all__) > 40
    for name in scarfinder.__all__:
        assert callable(getattr(scarfinder, name))


@pytest.mark.parametrize("file_name", ["exchange.toml", "x41.toml"])
def test_a_windows_path_is_not_read_as_a_toml_escape(file_name, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / file_name).write_text('spin = "1/2"\nbulk = ["Z[j] * Z[j+1]"]\n')
    claim_path = tmp_path / "claim.toml"
    claim_path.write_text(
        f'model = "models\\{file_name}"\nboundary = "ring"\nenergy = "L"\n[[cell]]\n0 = [[1]]\n'
    )
    assert scarfinder.prove(scarfinder.load_claim(claim_path)).result == "proved"


@pytest.mark.slow
def test_discover_certifies_the_zero_mode_of_the_paper(tmp_path):
    result = scarfinder.discover("pxp-spin1", energy=0, method="local", starts=12, workers=1, out=tmp_path)
    entries = {entry.id: entry for entry in result.states}
    assert scarfinder.verify(entries["pxp-spin1-e7dbee9b6a59"].certificate).valid


@pytest.mark.slow
def test_compiled_dmrgs_converges(tmp_path):
    result = scarfinder.search_states("pxp", energy=0, length=12, starts=4, workers=1, out=tmp_path)
    assert result.converged
