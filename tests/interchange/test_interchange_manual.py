"""The examples in docs/formats.md and docs/interchange.md work as written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from scarfinder.certify.decision import prove
from scarfinder.cli import main
from scarfinder.model.report import describe_model

DOCS = Path(__file__).parents[2] / "docs"


def read_code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
def test_manual_examples_run(cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(cases / "models", "models")
    model, tower = (
        b
        for b in read_code_blocks("formats.md", "toml")
        if b.startswith(('name = "staggered"', 'model = "xy-spin1"'))
    )
    Path("model.toml").write_text(model)
    Path("tower.toml").write_text(tower)
    Path("claim.toml").write_text((cases / "true" / "spin1.toml").read_text().replace("../", ""))
    assert describe_model("model.toml").data["warnings"] == []
    prove("tower.toml").certificate.save("certificate.json")
    for line in read_code_blocks("interchange.md", "sh")[0].splitlines():
        result = CliRunner().invoke(main, shlex.split(line)[1:])
        assert result.exit_code == 0, result.stderr
        assert Path(line.split()[-1]).exists()
    examples = read_code_blocks("interchange.md", "python")
    assert len(examples) == 2
    for example in examples:
        Path("example.py").write_text(example)
        runpy.run_path("example.py")
