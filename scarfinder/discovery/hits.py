"""Search hits: numerical solutions that await a fit, deduplicated and limited in number by kind.

A bulk's *family key* is the text of its `FamilyKey`, which is equal for all the bulks of one continuous
family. A *container* is a tower or manifold, whose span may contain other hits.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Self

import numpy as np

from scarfinder.catalogue.entry import Entry
from scarfinder.runtime.process import ErrorKind, JobError
from scarfinder.uniform.excitations.results import FoundExcitation
from scarfinder.uniform.fingerprints import FamilyKey

_MAX_DUPLICATES = 2


class HitKind(StrEnum):
    """The kinds of hit. The values are keys of `left_out` in `--json`."""

    FROZEN = "frozen"  # one configuration
    CONFINED = "confined"  # a state of small Krylov sectors
    PRODUCT = "product"
    CLUSTERS = "clusters"  # a product of entangled clusters
    ENTANGLED = "entangled"
    FAMILY = "family"  # an entangled bulk that can be deformed continuously
    REDUCIBLE = "reducible"  # a bulk with a defect
    BAND = "band"  # magnons that are exact at every momentum
    QUASI_PARTICLE = "quasi-particle"
    TOWER = "tower"
    MANIFOLD = "manifold"


class Omission(StrEnum):
    """Why a hit or claim is omitted, other than the limit on its kind. The values are keys of `left_out`."""

    MEMBER = "members"  # a tower or manifold contains it
    VARIANT = "variants"  # its hit has reached the limit on entries
    FRAGILE = "fragile"  # the disorder destroys it
    OFF_TARGET = "off_target"
    UNFINISHED = "unfinished"
    EXCESS_LOCUS = "further solution"


class FoundBy(StrEnum):
    """The method that found a hit. The values are stored in entries and in the keys of checkpoints."""

    LOCAL = "local"
    DMRGS = "dmrgs"
    GIVEN = "given"
    EXCITATIONS = "excitations"


class _KindLimits(NamedTuple):
    """For one `HitKind`, how many hits are fitted, and how many claims of each fit are proved."""

    max_fits: int
    max_entries_per_hit: int


_LIMITS = {
    HitKind.FROZEN: _KindLimits(4, 2),
    HitKind.CONFINED: _KindLimits(3, 2),
    HitKind.PRODUCT: _KindLimits(8, 16),
    HitKind.CLUSTERS: _KindLimits(24, 32),
    HitKind.ENTANGLED: _KindLimits(200, 80),
    HitKind.FAMILY: _KindLimits(200, 80),
    HitKind.REDUCIBLE: _KindLimits(12, 16),
    HitKind.BAND: _KindLimits(2, 3),
    HitKind.QUASI_PARTICLE: _KindLimits(200, 8),
    HitKind.TOWER: _KindLimits(24, 16),
    HitKind.MANIFOLD: _KindLimits(24, 32),
}
TRIVIAL_KINDS = (HitKind.FROZEN, HitKind.CONFINED)
BULK_KINDS = (*TRIVIAL_KINDS, HitKind.PRODUCT, HitKind.CLUSTERS, HitKind.ENTANGLED, HitKind.FAMILY)
CONTAINER_KINDS = (HitKind.TOWER, HitKind.MANIFOLD)  # their spans contain other hits
HIGH_PRIORITY_KINDS = (  # the highest first
    HitKind.MANIFOLD,
    HitKind.TOWER,
    HitKind.QUASI_PARTICLE,
    HitKind.ENTANGLED,
    HitKind.FAMILY,
    HitKind.CLUSTERS,
)


class FailureKind(Enum):
    """The causes of failure that the pipeline treats differently."""

    DEADLINE = auto()  # the run ended
    TIMEOUT = auto()  # the job exceeded its own time limit
    REFUTED = auto()  # the prover found a counterexample
    BOUNDARY_MISMATCH = auto()  # the state is no eigenstate with this boundary, though it may be with another
    OTHER = auto()


@dataclass(frozen=True)
class Failure:
    """Why a hit was not certified. `reason` is the text stored with its candidate."""

    reason: str
    kind: FailureKind = FailureKind.OTHER

    @classmethod
    def from_job_error(cls, step_name: str, error: JobError) -> Self:
        """Return the failure of the step `step_name`, such as "fit", whose job ended with `error`."""
        kinds = {ErrorKind.DEADLINE: FailureKind.DEADLINE, ErrorKind.TIMEOUT: FailureKind.TIMEOUT}
        return cls(f"the {step_name} did not finish: {error}", kinds.get(error.kind, FailureKind.OTHER))


@dataclass(frozen=True)
class Origin:
    """Where a hit comes from.

    Attributes:
        found_by: The method.
        start_id: The key of the batch or start of that method.
        symmetry: The symmetry that maps the solution of that start to this hit, if it is an image.
        probe_key: The key of the probe that found it, if it is an excitation.
    """

    found_by: FoundBy
    start_id: str
    symmetry: str | None = None
    probe_key: str | None = None


@dataclass(eq=False)
class SearchHit:
    """A numerical solution, with its progress through the pipeline.

    Attributes:
        key: Equal for hits of the same object.
        kind: The kind of solution. Classification may change a bulk's kind to CONFINED.
        origin: Where it comes from.
        tensors: Its cell, as (left, level, right) arrays. Empty for an excitation.
        excitation: What a probe found, or None for a cell.
        parent: The bulk that carries this excitation, or of which this bulk is a symmetry image.
        is_family: Whether it is a bulk with continuous parameters.
        index: Its number among the distinct hits, from 1, in the order of arrival.
        energy_density: A bulk's energy per site in the normalised model.
        is_simple: Whether it is a product state, or a family at the energy density of one. A ferromagnet
            has many such families.
        container: The tower or manifold that contains it numerically, if one is known.
        compared_container_count: How many of `HitRegistry.containers` it has been compared with.
        entries: The catalogue entries certified from it.
        duplicates: The next few hits with the same key, one of which may fit if this one does not.
        pending_task_count: The number of its unfinished fits and proofs.
        fit_failure: Why a fit or proof failed, if one did.
        formula_failure: Why it could not be lifted to a formula, if it could not.
    """

    key: str
    kind: HitKind
    origin: Origin
    tensors: Sequence[np.ndarray] = ()
    excitation: FoundExcitation | None = None
    parent: SearchHit | None = None
    is_family: bool = False
    index: int = 0
    energy_density: float = 0.0
    is_simple: bool = False
    container: SearchHit | None = None
    compared_container_count: int = 0
    entries: list[Entry] = field(default_factory=list)
    duplicates: list[SearchHit] = field(default_factory=list)
    pending_task_count: int = 0
    fit_failure: Failure | None = None
    formula_failure: Failure | None = None

    @classmethod
    def from_bulk(
        cls, key: str, tensors: Sequence[np.ndarray], origin: Origin, parent: SearchHit | None = None
    ) -> Self:
        """Return the hit for the irreducible cell `tensors`, with its kind derived from the family key `key`.

        `origin` says how it was found. `parent` is the bulk of which it is a symmetry image, if any.
        """
        family_key = FamilyKey.parse(key)
        kind = HitKind(family_key.kind)
        if kind is HitKind.ENTANGLED and min(map(len, tensors)) == 1:
            kind = HitKind.CLUSTERS
        elif kind is HitKind.ENTANGLED and family_key.is_family:
            kind = HitKind.FAMILY
        return cls(key, kind, origin, tensors, parent=parent, is_family=family_key.is_family)

    @classmethod
    def from_excitation(cls, excitation: FoundExcitation, origin: Origin, parent: SearchHit | None) -> Self:
        """Return the hit for `excitation`. `parent` is the bulk on which it was found, if that is known."""
        return cls(excitation.key, HitKind(excitation.kind), origin, excitation=excitation, parent=parent)

    @property
    def job_name(self) -> str:
        """The name of this hit in the checkpoint keys of its jobs. Its `duplicates` have other names."""
        return f"{self.origin.start_id}:{self.key}"

    @property
    def max_bond_dimension(self) -> int:
        return max(map(len, self.tensors))

    @property
    def max_entries(self) -> int:
        """The largest number of claims that are proved from one fit of this hit."""
        return _LIMITS[self.kind].max_entries_per_hit

    @property
    def is_high_priority(self) -> bool:
        return self.kind in HIGH_PRIORITY_KINDS and not self.is_simple


class HitRegistry:
    """The distinct hits of one model.

    Attributes:
        by_key: The first hit with each key.
        containers: The hits that are towers or manifolds, in the order of arrival.
        omitted_counts: The number of solutions that are not among the results, by kind or by cause.
    """

    def __init__(self) -> None:
        self.by_key: dict[str, SearchHit] = {}
        self.containers: list[SearchHit] = []
        self.omitted_counts: Counter[HitKind | Omission] = Counter()
        self._fit_counts: Counter[HitKind] = Counter()

    def register_hit(self, hit: SearchHit) -> SearchHit:
        """Record `hit`, and return the first hit with its key.

        A new hit gets its `index`, and is itself returned. Any other joins the `duplicates` of the first, up
        to two.
        """
        first = self.by_key.setdefault(hit.key, hit)
        if first is hit:
            hit.index = len(self.by_key)
            if hit.kind in CONTAINER_KINDS:
                self.containers.append(hit)
        elif len(first.duplicates) < _MAX_DUPLICATES:
            first.duplicates.append(hit)
        return first

    def try_reserve_fit(self, hit: SearchHit) -> bool:
        """Return whether the kind of `hit` is below its limit on fits. Count `hit` as fitted or omitted."""
        if self._fit_counts[hit.kind] >= _LIMITS[hit.kind].max_fits:
            self.omitted_counts[hit.kind] += 1
            return False
        self._fit_counts[hit.kind] += 1
        return True

    def find_manifold_with_parent(self, bulk: SearchHit | None) -> SearchHit | None:
        """Return the first manifold hit whose `parent` is `bulk`, or None."""
        manifolds = (hit for hit in self.containers if hit.kind is HitKind.MANIFOLD)
        return next((manifold for manifold in manifolds if manifold.parent is bulk), None)
