"""Campaign files: grids, the precedence of settings, and errors."""

from pathlib import Path

import pytest

from scarfinder import InputError
from scarfinder.discovery.campaigns import is_campaign, read_campaign

SHIPPED = Path(__file__).parents[2] / "discovery"


def read_campaign_text(tmp_path, text, overrides=None, **options):
    path = tmp_path / "campaign.toml"
    path.write_text(text)
    return read_campaign(path, options, overrides or {})


def test_grids_multiply_and_the_most_specific_setting_has_precedence(tmp_path):
    (tmp_path / "mine.toml").write_text(
        'spin = 1\nbulk = "a * Sx[j] + b * Sz[j]"\n[parameters]\na = 1\nb = 1'
    )
    text = """
        time = 7.5
        seed = 1
        models = "pxp"
        [[run]]
        model = "mine.toml"
        grid = { a = [1, 0.3], b = [2, "sqrt(2)"] }
        time = 3
        energy = "sqrt(4)"
        """
    searches = read_campaign_text(tmp_path, text, seed=5)
    assert [(s.time, s.energy, s.seed) for _, s in searches] == [(7.5, None, 5)] + [(3, 2, 5)] * 4
    points = [tuple(map(str, model.parameters.values())) for model, _ in searches[1:]]
    assert points == [("1", "2"), ("1", "sqrt(2)"), ("3/10", "2"), ("3/10", "sqrt(2)")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[run]]\nmodel = "pxp"\nstart = 3', r'run\[0\]: unknown key "start"; did you mean "starts"'),
        ('[[run]]\nmodel = "pxp"\n[[run]]\nmodel = "pxq"', r'run\[1\]: "pxq" is neither a file nor'),
        ('[[run]]\nmodel = "pxp"\ngrid = { z = [1] }', r'run\[0\]: pxp: the model has no parameter "z"'),
        ('[[run]]\nmodel = "pxp"\ngrid = { z = [] }', "grid: a grid has from 1 to the limit"),
        ('[[run]]\nmodel = "pxp"\nchi = 0', "chi: expected an integer from 1"),
        ('[[run]]\nmodel = "pxp"\nenergy = "I"', "energy: expected a real number"),
        ('[[run]]\nmodel = "cluster"\nsymbolic = "gamma"', 'no parameter "gamma"'),
        ('models = ["pxp"]\n[description]\nseed = 3', "description: expected description = VALUE"),
        ('models = ["pxp"]\n[[name]]\nseed = 3', "name: expected name = VALUE"),
        ('[time]\nseed = 3\n[[run]]\nmodel = "pxp"\ntime = 3', "time: expected time = VALUE"),
        ('[[run]]\nmodel = "pxp"\nversion = 2', 'unknown key "version"'),
        ('[[run]]\nmodel = "lesanovsky"\n[run.set]\nz = 3\nseed = 3', 'no parameter "seed"'),
        ('[[run]]\nmodel = "lesanovsky"\n[run.grid]\nz = [3]\ntime = 3', 'no parameter "time"'),
        ('[[run]]\nmodel = "lesanovsky"\nset = { z = 2 }\ngrid = { z = [3] }', "z is given in both"),
        ("[[run]]\ntime = 3", "a run names its models"),
        ('version = 2\nmodels = ["pxp"]', "needs a later scarfinder"),
    ],
)
def test_an_invalid_campaign_is_rejected_with_its_file_position_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"campaign.toml: .*{message}"):
        read_campaign_text(tmp_path, text)


@pytest.mark.parametrize("name", ["extra", "test", "mine"])
def test_a_model_path_may_have_backslashes(tmp_path, name):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / f"{name}.toml").write_text('spin = 1\nbulk = "Sx[j]"')
    ((model, _),) = read_campaign_text(tmp_path, f'models = ["models\\{name}.toml"]')
    assert model.name == name


def test_the_shipped_campaigns_load_and_model_files_are_not_campaigns():
    model_paths = list((SHIPPED / "models").glob("*.toml"))
    assert model_paths
    assert not any(map(is_campaign, model_paths))
    paths = sorted((SHIPPED / "campaigns").glob("*.toml"))
    assert all(map(is_campaign, paths))
    assert len({model.name for path in paths for model, _ in read_campaign(path, {}, {})}) >= 12
