"""Campaign files: TOML lists of models, with grids of parameters and options for `discover`."""

import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from scarfinder.discovery.settings import SETTING_NAMES, Settings, parse_settings
from scarfinder.errors import InputError, check_version, locate_errors, reject_unknown_keys
from scarfinder.files.paths import PathLike
from scarfinder.files.toml import read_toml
from scarfinder.files.toml_repair import restore_windows_path
from scarfinder.model.definitions import to_list
from scarfinder.model.io import load_model
from scarfinder.model.model import Model

MAX_SEARCHES = 1_000
_TOP_LEVEL_KEYS = ("version", "name", "description", "run", "models", *SETTING_NAMES)
_RUN_KEYS = ("model", "models", "set", "grid", *SETTING_NAMES)

type TomlTable = dict[str, Any]


class _PlannedSearch(NamedTuple):
    """One search, before its model is loaded. `location` names its run in error messages."""

    location: str
    model_source: str
    parameters: TomlTable
    settings: Settings


def is_campaign(path: PathLike) -> bool:
    """Return whether `path` is a campaign file, as opposed to a model file or a built-in name.

    Raises:
        InputError: If `path` is a file that is not valid TOML.
    """
    if not os.path.isfile(path):
        return False
    table = read_toml(path)
    return "bulk" not in table and ("run" in table or "models" in table)


def _get_subtable(run: TomlTable, key: str) -> TomlTable:
    """Return the table `run[key]`, or {} if it is absent. Raise InputError if it is not a table."""
    table = run.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"expected a table, as in {key} = {{ z = 2 }}", place=key)
    return table


def _reject_subtables(table: TomlTable, allowed_keys: tuple[str, ...]) -> None:
    """Raise InputError if `table` has a nested table under a key that is not in `allowed_keys`.

    In TOML, such a heading would capture the options written below it.
    """
    for key, value in table.items():
        if key not in allowed_keys and any(isinstance(item, dict) for item in to_list(value)):
            raise InputError(f"expected {key} = VALUE, not a table", place=key)


def _resolve_model(name: str, directory: Path) -> str:
    """Return the path of the model file `name` in `directory`, or else `name`, for a built-in model."""
    paths = (directory / name, directory / restore_windows_path(name))
    return next((str(path) for path in paths if os.path.isfile(path)), name)


def _expand_run(run: TomlTable, directory: Path) -> list[tuple[str, TomlTable]]:
    """Return (model source, parameter values) for each model of `run` at each point of its grid.

    `run` is one [[run]] table, and `directory` is that of the campaign file.
    """
    names = to_list(run.get("models", [])) + to_list(run.get("model", []))
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError('a run names its models, as in model = "pxp"')
    grid = {name: to_list(values) for name, values in _get_subtable(run, "grid").items()}
    if not 1 <= len(names) * math.prod(map(len, grid.values())) <= MAX_SEARCHES:
        raise InputError(f"a grid has from 1 to the limit of {MAX_SEARCHES:,} points", place="grid")
    fixed_values = _get_subtable(run, "set")
    if repeated := grid.keys() & fixed_values.keys():
        raise InputError(f"{min(repeated)} is given in both set and grid", place="set")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return [(_resolve_model(name, directory), fixed_values | point) for name in names for point in points]


def _parse_searches(path: PathLike, options: Mapping[str, object]) -> list[_PlannedSearch]:
    """Parse the campaign file `path` without loading its models. `options` override its settings."""
    campaign = read_toml(path)
    given_options = {name: value for name, value in options.items() if value not in (None, (), [])}
    searches = []
    with locate_errors(path):
        check_version(campaign)
        reject_unknown_keys(campaign, _TOP_LEVEL_KEYS)
        _reject_subtables(campaign, ("run",))
        runs = {"models": {"models": campaign["models"]}} if "models" in campaign else {}
        runs |= {f"run[{index}]": run for index, run in enumerate(to_list(campaign.get("run", [])))}
        for location, run in runs.items():
            with locate_errors(path, location):
                if not isinstance(run, dict):
                    raise InputError("expected a [[run]] table")
                reject_unknown_keys(run, _RUN_KEYS)
                _reject_subtables(run, ("set", "grid"))
                file_options = {name: run.get(name, campaign.get(name)) for name in SETTING_NAMES}
                settings = parse_settings(file_options | given_options)
                for model_source, parameters in _expand_run(run, Path(path).parent):
                    searches.append(_PlannedSearch(location, model_source, parameters, settings))
        if not 1 <= len(searches) <= MAX_SEARCHES:
            raise InputError(f"a campaign has from 1 to the limit of {MAX_SEARCHES:,} searches")
    return searches


def read_campaign(
    path: PathLike, options: Mapping[str, object], overrides: Mapping[str, object]
) -> list[tuple[Model, Settings]]:
    """Return the validated model and settings of every search in the campaign file `path`.

    `options` override the file's settings, and `overrides` its parameter values.
    """
    searches = []
    for search in _parse_searches(path, options):
        try:
            model = load_model(search.model_source, {**search.parameters, **overrides})
            search.settings.validate_for_model(model)
        except InputError as error:
            raise InputError(str(error), path, search.location) from None
        searches.append((model, search.settings))
    return searches
