"""File input and output: decoding, overwrite protection, and writing through links and pipes."""

import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scarfinder.errors import InputError
from scarfinder.files.reading import read_text, read_utf8
from scarfinder.files.writing import OutputDirectory, check_outputs, write_atomic, write_side_file


@pytest.mark.parametrize("output", ["m.toml", "./sub/../m.toml", "new/../m.toml", "symbolic", "hard"])
def test_an_input_is_refused_as_output_under_any_path(tmp_path, monkeypatch, output):
    monkeypatch.chdir(tmp_path)
    model = write_atomic(tmp_path / "m.toml", "a = 1\n")
    os.mkdir("sub")
    os.symlink("m.toml", "symbolic")
    os.link("m.toml", "hard")
    check_outputs(output, None, inputs=["pxp", None])
    with pytest.raises(InputError, match="overwrite the input"):
        check_outputs(output, inputs=[model])


def test_two_outputs_need_two_files_unless_they_are_devices(tmp_path):
    check_outputs(os.devnull, os.devnull)
    with pytest.raises(InputError, match="two outputs"):
        check_outputs(tmp_path / "a", tmp_path / "b" / ".." / "a")
    with pytest.raises(InputError, match="cannot be a device"):
        check_outputs("/dev/null", side_files=["/dev/null.model.toml"])


def test_a_side_file_is_replaced_until_it_is_edited(tmp_path):
    path = write_side_file(tmp_path / "x.model.toml", "a = 1\n")
    write_side_file(path, "a = 2\n")
    assert tomllib.loads(path.read_text()) == {"a": 2}
    for edited in (path.read_text().replace("a = 2", "a = 3"), path.read_text() + "b = 1\n", "a = 4\n"):
        path.write_text(edited)
        with pytest.raises(InputError, match="did not write"):
            write_side_file(path, "a = 2\n")
        assert path.read_text() == edited


def test_a_side_file_is_replaced_after_its_line_endings_are_converted(tmp_path):
    path = write_side_file(tmp_path / "x.model.toml", "a = 1\n")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    write_side_file(path, "a = 2\n")
    assert tomllib.loads(path.read_text()) == {"a": 2}


def test_an_output_directory_replaces_and_removes_only_generated_files(tmp_path):
    OutputDirectory(tmp_path).write({"kept": "1", "sub/stale": "1", "edited": "1"})
    (tmp_path / "edited").write_text("user's")
    (tmp_path / "notes").write_text("user's")
    for name in ("edited", "notes"):
        with pytest.raises(InputError, match="did not write"):
            OutputDirectory(tmp_path).write({"kept": "2", name: "2"})
    assert (tmp_path / "kept").read_text() == "1"
    OutputDirectory(tmp_path).write({"kept": "2"}, remove_stale=True)
    remaining = {path.name: path.read_text() for path in tmp_path.rglob("[!.]*") if path.is_file()}
    assert remaining == {"kept": "2", "edited": "user's", "notes": "user's"}


def test_a_symbolic_link_is_written_through(tmp_path):
    target = write_atomic(tmp_path / "target", "old")
    target.chmod(0o600)
    (tmp_path / "link").symlink_to("target")
    write_atomic(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_through(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_text)
        write_atomic(pipe, "text")
    assert received.result() == "text"
    assert pipe.is_fifo()


def test_a_link_to_standard_output_appends_to_the_redirected_file(tmp_path):
    log = write_atomic(tmp_path / "log", "first\n")
    (tmp_path / "link").symlink_to("/dev/stdout")
    program = "import sys; from scarfinder.files import writing; writing.write_atomic(sys.argv[1], 'second')"
    with log.open("a") as stream:
        subprocess.run([sys.executable, "-c", program, tmp_path / "link"], stdout=stream, check=True)
    assert log.read_text() == "first\nsecond"


@given(st.text("σᶻ·−↑↓Ω†×½²é–“”√π[j]S ", min_size=1, max_size=30))
def test_valid_utf8_is_never_read_as_another_encoding(tmp_path_factory, symbols):
    path = tmp_path_factory.getbasetemp() / "symbols.toml"
    path.write_bytes(f'bulk = "{symbols}"'.encode())
    assert read_text(path) == f'bulk = "{symbols}"'


def test_only_users_files_may_be_in_a_code_page(tmp_path):
    path = write_atomic(tmp_path / "text", "S[j]·S[j+1] – ½".encode("cp1252"))
    assert read_text(path) == "S[j]·S[j+1] – ½"
    with pytest.raises(InputError, match="byte 4: not valid UTF-8"):
        read_utf8(path)
