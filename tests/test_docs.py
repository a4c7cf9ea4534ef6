"""The examples in the docs, run as a reader would: in order, in an empty directory.

A ```toml block that starts with `# name.toml` is saved under that name. In a ```console block, `$` starts a
command, and each line below it must appear in its output. A ```python block must run.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAMS = {"scarfinder": [sys.executable, "-m", "scarfinder"], "python": [sys.executable]}


def normalise_whitespace(text):
    return " ".join(text.split())


def run_program(arguments, directory, status=0):
    environment = os.environ | {"PYTHONUTF8": "1"}
    process = subprocess.run(arguments, cwd=directory, env=environment, capture_output=True, encoding="utf-8")
    assert process.returncode == status, f"{arguments}\n{process.stdout}\n{process.stderr}"
    return normalise_whitespace(process.stdout + process.stderr)


def run_console(block, directory):
    for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, *expected = example.splitlines()
        program, *arguments = shlex.split(command, comments=True)
        status = re.search(r"# exit status (\d)", command)
        output = run_program(PROGRAMS[program] + arguments, directory, int(status[1]) if status else 0)
        for line in expected:
            assert normalise_whitespace(line) in output, f"{command} did not print: {line}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/api.md", "docs/discovery.md", "docs/inverse-problems.md"]
)
def test_examples_work_as_written(page, tmp_path):
    block_count = 0
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M):
        if language == "toml" and (name := re.match(r"# ([\w-]+\.toml)\n", block)):
            (tmp_path / name[1]).write_text(block, "utf-8")
        elif language == "console":
            run_console(block, tmp_path)
        elif language == "python":
            run_program([sys.executable, "-c", block], tmp_path)
        block_count += language in ("console", "python")
    assert block_count


def list_anchors(page):
    """Return the anchors that GitHub gives the headings of the Markdown file `page`."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_relative_links_resolve():
    link_count, broken_links = 0, []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            link_count += 1
            if not target.exists() or (anchor and anchor not in list_anchors(target)):
                broken_links.append(f"{page.name}: {path}#{anchor}")
    assert link_count > 50
    assert broken_links == []


def test_the_reference_names_every_command_option_and_public_name():
    import scarfinder
    from scarfinder.cli import main

    def iter_commands(group):
        for name in group.list_commands(None):
            command = group.get_command(None, name)
            yield from iter_commands(command) if hasattr(command, "list_commands") else [command]

    reference = (ROOT / "docs" / "commands.md").read_text("utf-8")
    flags = {max(p.opts, key=len) for c in iter_commands(main) for p in c.params if p.opts[0].startswith("-")}
    assert flags
    assert [flag for flag in flags if not re.search(rf"{flag}\b(?!-)", reference)] == []
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in scarfinder.__all__ if not re.search(rf"`{name}[`(]", api)] == []
    assert all(getattr(scarfinder, name) for name in scarfinder.__all__)
