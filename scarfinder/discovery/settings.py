"""The options of one search by `discover`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.model.definitions import to_list
from scarfinder.model.limits import MAX_LENGTH
from scarfinder.model.model import BOUNDARIES, Model
from scarfinder.model.scalars import parse_scalar
from scarfinder.tensors.numeric import to_complex

METHODS = ("auto", "dmrgs", "local")
DEFAULT_DMRGS_STARTS = 200
DEFAULT_TARGET_SECONDS = 30.0  # with an energy
DEFAULT_SCAN_SECONDS = 90.0  # without one
MAX_CHI = 32  # beyond this an exact fit is out of reach; `search` allows more
MAX_STARTS = 10**9

_INTEGER_RANGES = {
    "length": (4, MAX_LENGTH),
    "chi": (1, MAX_CHI),
    "starts": (1, MAX_STARTS),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `discover` that describe one search. The field names are keys of campaign files."""

    energy: float | None = None
    boundary: str | None = None
    method: str = "auto"
    length: int | None = None
    chi: int = 10
    starts: int | None = None
    time: float | None = None
    seed: int = 0
    symbolic: tuple[str, ...] = ()
    tune: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"expected {', '.join(METHODS)}, not {quote_value(self.method)}", place="method")
        if self.boundary not in (None, *BOUNDARIES):
            raise InputError(f'expected "open" or "ring", not {quote_value(self.boundary)}', place="boundary")
        for name, (minimum, maximum) in _INTEGER_RANGES.items():
            value = getattr(self, name)
            if value is not None and (type(value) is not int or not minimum <= value <= maximum):
                expected = f"an integer from {minimum} to the limit of {maximum:,}"
                raise InputError(f"expected {expected}, not {quote_value(value)}", place=name)
        if self.tune and self.method == "dmrgs":
            raise InputError("couplings are tuned by the local solver, not by dmrgs", place="tune")
        if self.energy is not None and not math.isfinite(self.energy):
            raise InputError("expected a finite number", place="energy")
        if self.time is not None and not 0 < self.time < math.inf:
            raise InputError(f"expected a positive number of seconds, not {self.time:g}", place="time")

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The boundaries on which claims are fitted: `boundary`, or both if that is None."""
        return (self.boundary,) if self.boundary else BOUNDARIES

    @property
    def uses_local_solver(self) -> bool:
        """Whether the local solver runs, and with it the searches for frozen cells and for excitations."""
        return self.method != "dmrgs"

    @property
    def start_budget(self) -> int | None:
        """The number of random starts, or None if only the time limits them."""
        if self.starts is None and self.time is None and self.method == "dmrgs":
            return DEFAULT_DMRGS_STARTS
        return self.starts

    @property
    def time_budget(self) -> float | None:
        """The time limit in seconds, or None.

        The default budget is a time, since the costs of the local solver's starts differ a thousandfold.
        """
        if self.time is None and self.start_budget is None:
            return DEFAULT_SCAN_SECONDS if self.energy is None else DEFAULT_TARGET_SECONDS
        return self.time

    def validate_for_model(self, model: Model) -> None:
        """Raise InputError if these settings cannot be used with `model`."""
        model.check_floating_point()
        if self.symbolic:
            model.with_symbols(self.symbolic)
        if self.tune:
            from scarfinder.inverse.tuning.family import parse_couplings

            parse_couplings(model, self.tune)
        if self.length is not None:
            model.check_chain(self.length, self.boundary or "open")

    def to_dict(self) -> dict[str, object]:
        """Return the settings as JSON data, with the default budget filled in."""
        budget = {"starts": self.start_budget, "time": self.time_budget}
        return {**vars(self), **budget, "symbolic": list(self.symbolic), "tune": list(self.tune)}


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def _parse_real(value: object, option_name: str) -> float:
    """Return the value of a number, or of an expression such as "sqrt(2)". Errors name `option_name`."""
    with locate_errors(place=option_name):
        number = complex(value) if isinstance(value, float) else to_complex(parse_scalar(value))
        if number.imag:
            raise InputError("expected a real number")
        return number.real


def parse_settings(options: Mapping[str, Any]) -> Settings:
    """Return validated settings for `options`, from a campaign file or a caller. None selects the default.

    `energy` and `time` may be expressions, and `symbolic` and `tune` may each be one string or several.
    """
    values = {name: value for name, value in options.items() if value is not None}
    for name in ("energy", "time"):
        if name in values:
            values[name] = _parse_real(values[name], name)
    for name in ("symbolic", "tune"):
        parameter_names = to_list(values.get(name, []))
        if not all(isinstance(parameter_name, str) for parameter_name in parameter_names):
            raise InputError("expected the names of parameters", place=name)
        values[name] = tuple(dict.fromkeys(parameter_names))
    return Settings(**values)
