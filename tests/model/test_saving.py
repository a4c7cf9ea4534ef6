"""Saving claims and models replaces no input, and writes through pipes."""

import os

import pytest

from scarfinder import InputError, load_claim, new_model, save_claim

MODEL_TEXT = 'spin = "1/2"\nbulk = ["Z[j] * Z[j+1]"]\n'
CLAIM_TEXT = 'model = "m.toml"\nboundary = "ring"\nenergy = "L"\n[[cell]]\n0 = [[1]]\n'


@pytest.fixture
def claim(tmp_path):
    (tmp_path / "m.toml").write_text(MODEL_TEXT)
    (tmp_path / "c.toml").write_text(CLAIM_TEXT)
    return load_claim(tmp_path / "c.toml")


def test_a_claim_is_not_saved_over_its_model_file(claim, tmp_path):
    with pytest.raises(InputError, match="overwrite the input"):
        save_claim(claim, tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text() == MODEL_TEXT


def test_a_model_is_not_saved_over_its_claim_file(claim, tmp_path):
    with pytest.raises(InputError, match="overwrite the input"):
        save_claim(claim, tmp_path / "copy.toml", tmp_path / "c.toml")
    assert (tmp_path / "c.toml").read_text() == CLAIM_TEXT


def test_a_claim_can_be_saved_back_to_its_own_files(claim, tmp_path):
    assert load_claim(save_claim(claim, tmp_path / "c.toml", tmp_path / "m.toml")).energy == claim.energy


def test_a_new_model_is_written_through_a_pipe_without_a_suffix(tmp_path):
    pipe_path = tmp_path / "pipe"
    os.mkfifo(pipe_path)
    with open(os.open(pipe_path, os.O_RDONLY | os.O_NONBLOCK), encoding="utf-8") as pipe:
        new_model(pipe_path)
        assert "bulk" in pipe.read()
    assert list(tmp_path.iterdir()) == [pipe_path]
