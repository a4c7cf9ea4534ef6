"""The results of a probe, and their form in a checkpoint.

The encoded field names are part of the checkpoint format, so they are pinned with `msgspec.field(name=...)`.
"""

from collections.abc import Mapping
from enum import StrEnum
from fractions import Fraction
from typing import Any

import msgspec
import numpy as np

from scarfinder.uniform.excitations.generating_state import GeneratingState


class ProbeKind(StrEnum):
    """What a probe searches for."""

    QUASI_PARTICLES = "quasi-particles"
    TOWERS = "towers"
    QUASI_PARTICLES_ON_TOWERS = "quasi-particles on towers"
    MANIFOLDS = "manifolds"


class ExcitationKind(StrEnum):
    """What a probe found. A band is a quasi-particle that is exact at every momentum."""

    QUASI_PARTICLE = "quasi-particle"
    BAND = "band"
    TOWER = "tower"
    MANIFOLD = "manifold"


def _encode_value(value: object) -> object:
    """Convert a fraction or a NumPy scalar, which msgspec does not support, to a built-in type."""
    if isinstance(value, Fraction):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot encode a {type(value).__name__} in a probe result")


def _decode_value(target_type: type, value: Any) -> object:
    """Convert a checkpoint's `value` to `target_type`, which is `Fraction` or `np.ndarray`."""
    return Fraction(value) if target_type is Fraction else np.asarray(value)


class _CheckpointStruct(msgspec.Struct, frozen=True, omit_defaults=True):
    """A struct that a checkpoint can store. Optional fields are omitted while they have their default."""

    def to_data(self) -> dict[str, Any]:
        """Return the checkpoint data: built-in types and NumPy arrays."""
        return msgspec.to_builtins(self, builtin_types=(np.ndarray,), enc_hook=_encode_value)


class FoundExcitation(_CheckpointStruct, frozen=True, kw_only=True, eq=False):
    """An exact excitation in floating point, which the fit has yet to convert to claims.

    Attributes:
        key: A hash that is equal whenever the same object is found again.
        summary: A description for the user.
        width: The number of sites of the block.
        energy: The energy above the bulk's, or a tower's spacing, in the model's units.
        count: The number of degenerate solutions, ladder operators or localised states.
        confined: Whether a tower or manifold lies in small Krylov sectors. None if that was not tested.
    """

    kind: ExcitationKind
    key: str
    summary: str
    width: int
    energy: float
    count: int
    confined: bool | None = None

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> FoundExcitation:
        """Parse the checkpoint `data` of any excitation into the matching subclass."""
        struct_type: type[FoundExcitation]
        match ExcitationKind(data["kind"]):
            case ExcitationKind.TOWER:
                struct_type = FoundTower
            case ExcitationKind.MANIFOLD:
                struct_type = FoundManifold
            case _:
                struct_type = FoundTowerQuasiParticle if "tower" in data else FoundQuasiParticle
        return msgspec.convert(data, struct_type, dec_hook=_decode_value)


class FoundQuasiParticle(FoundExcitation, frozen=True, kw_only=True):
    """A quasi-particle, domain wall or band. The fit solves for its block again, on the exact bulk.

    Attributes:
        bulk: The cell left of the block, as arrays of shape (left, level, right).
        other_bulk: The cell right of the block, or None if it is the same.
        shift: The translation, in sites, of the cell right of the block.
        reduced_momentum: The momentum per cell over 2π. None for a band.
    """

    bulk: list[np.ndarray]
    other_bulk: list[np.ndarray] | None = msgspec.field(name="other")
    shift: int
    reduced_momentum: Fraction | None = msgspec.field(default=None, name="turn")


class FoundTower(FoundExcitation, frozen=True, kw_only=True):
    """A tower, or a family of towers, given by its generating state."""

    tower: GeneratingState


class FoundTowerQuasiParticle(FoundExcitation, frozen=True, kw_only=True):
    """Quasi-particles or a band on top of `tower`. The fit solves for them again, on the exact tower."""

    tower: GeneratingState


class FoundManifold(FoundExcitation, frozen=True, kw_only=True):
    """A manifold of eigenstates.

    Attributes:
        bulk: The cell of the member that it was found on, as arrays of shape (left, level, right).
        choices: For each site, an array of shape (choice, left, level, right).
    """

    bulk: list[np.ndarray]
    choices: list[np.ndarray]


class ProbeCoverage(_CheckpointStruct, frozen=True):
    """What a probe searched.

    Attributes:
        width: The largest block width that was searched in full, in sites.
        max_period: The largest period of the momenta, in cells.
        bond: The largest bond dimension of the bulk and of any start.
        exhaustive: Whether no excitation of this kind, width and period can have been missed.
        reason: Why the probe could not run, if it could not.
    """

    kind: ProbeKind
    width: int
    max_period: int = msgspec.field(name="momenta")
    bond: int
    exhaustive: bool
    reason: str | None = None

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ProbeCoverage:
        """Parse the checkpoint `data` that `to_data` returns."""
        return msgspec.convert(data, cls)


class ProbeResult(_CheckpointStruct, frozen=True, eq=False):
    """The `excitations` that one probe found, and the `coverage` of its search."""

    excitations: list[FoundExcitation] = msgspec.field(name="finds")
    coverage: ProbeCoverage = msgspec.field(name="searched")

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ProbeResult:
        """Parse the checkpoint `data` that `to_data` returns."""
        excitations = list(map(FoundExcitation.from_data, data["finds"]))
        return cls(excitations, ProbeCoverage.from_data(data["searched"]))
