"""The results of a tuned search. Their encoded field names are keys of checkpoints and of `--json`."""

from enum import StrEnum

import msgspec
import numpy as np


class StateKind(StrEnum):
    """The kinds of uniform state, in order of decreasing priority."""

    ENTANGLED = "entangled"
    PRODUCT = "product"
    FROZEN = "frozen"


class LocusKind(StrEnum):
    """What exists on a locus."""

    STATE = "state"
    TOWER = "tower"
    QUASI_PARTICLE = "quasi-particle"


class TunedHit(msgspec.Struct, frozen=True):
    """A state that the solver found.

    Attributes:
        dimension: The dimension of its locus.
        signature: Its kind, then its sorted bond dimensions, or its levels if it is frozen. Unlike the
            tensors, this is constant along a locus.
        is_constant: Whether the same tensors are exact at every coupling.
        couplings: The values of the couplings, auxiliary ones included.
        tensors: The cell, as (left, level, right) arrays.
        fingerprint: A gauge-invariant hash of the cell.
        kind: Whether the state is entangled, a product, or one configuration.
    """

    dimension: int
    signature: str = msgspec.field(name="outline")
    is_constant: bool
    couplings: list[float]
    tensors: list[np.ndarray]
    fingerprint: str
    kind: StateKind


class TunedBatchResult(msgspec.Struct, frozen=True):
    """The CPU `seconds` of one batch, its numbers of starts, and its `hits`."""

    seconds: float
    start_count: int = msgspec.field(name="starts")
    converged_count: int = msgspec.field(name="converged")
    hits: list[TunedHit] = msgspec.field(name="sightings")


class Locus(msgspec.Struct):
    """A set of couplings on which an exact state or excitation exists. Exact values are stored as text.

    Attributes:
        kind: What exists there.
        dimension: 0 for a point, and the number of couplings for the whole space.
        equations: Expressions that vanish on the locus, or None if none were found.
        approximate_couplings: One point of the locus, which is `member` if that is known.
        formulas: The dependent couplings, by name, as functions of the free ones.
        member: An exact value for each coupling, by name, or None if none was recognised.
    """

    kind: LocusKind
    dimension: int
    equations: list[str] | None
    approximate_couplings: list[float] = msgspec.field(name="near")
    formulas: dict[str, str]
    member: dict[str, str] | None


class LocusResult(Locus):
    """A locus with the cells at its member, by family key.

    Attributes:
        bulks: The states that exist only on the locus.
        vacua: The states that exist at every coupling, but have further excitations on the locus.
    """

    bulks: dict[str, list[np.ndarray]]
    vacua: dict[str, list[np.ndarray]] = msgspec.field(name="bases")


class LocusReport(Locus):
    """A locus with what was certified on it.

    Attributes:
        signatures: A label for each state that was found on it, as in `TunedHit`.
        state_ids: The ids of the certified entries.
        family_ids: The subset of `state_ids` that is proved on the whole locus.
        is_trivial: Whether H is diagonal in a product basis at a member.
    """

    signatures: list[str] = msgspec.field(name="outlines")
    state_ids: list[str] = msgspec.field(name="states")
    family_ids: list[str] = msgspec.field(name="families")
    is_trivial: bool = msgspec.field(name="trivial")


class Landscape(msgspec.Struct, frozen=True):
    """The least `residuals` on the grid spanned by `axes`, with the first coupling varying fastest."""

    axes: list[list[float]]
    residuals: list[float | None]
