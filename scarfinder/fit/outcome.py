"""The result of a fit, in memory and in a checkpoint."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import msgspec

from scarfinder.model.claim import Claim


class FitStatus(StrEnum):
    """How a fit ended. Checkpoints store these values, so they must not change."""

    COMPLETE = "complete"
    PARTIAL = "partial"  # some claims were not recognised
    FAILED = "failed"  # there is no claim, for another cause than the next
    BOUNDARY_MISMATCH = "boundary_mismatch"  # an excitation is an eigenstate on no requested boundary


@dataclass(frozen=True)
class Fit:
    """Candidate exact eigenstates, which have yet to be proved.

    Attributes:
        claims: The candidates, the most important first.
        reason: For the user, why some or all claims are missing. None if the fit is complete.
        is_boundary_mismatch: Whether `claims` is empty because no requested boundary admits the excitation.
    """

    claims: list[Claim]
    reason: str | None = None
    is_boundary_mismatch: bool = False

    @property
    def status(self) -> FitStatus:
        """How the fit ended. The wording of `reason` has no effect on it."""
        if self.is_boundary_mismatch:
            return FitStatus.BOUNDARY_MISMATCH
        if not self.claims:
            return FitStatus.FAILED
        return FitStatus.COMPLETE if self.reason is None else FitStatus.PARTIAL

    @classmethod
    def from_boundary_mismatch(cls, excitation_kind: str) -> Fit:
        """Return the fit, without claims, of an excitation that is an eigenstate on no requested boundary."""
        reason = f"the {excitation_kind} is no eigenstate with these boundaries"
        return cls([], reason, is_boundary_mismatch=True)

    @classmethod
    def from_size_error(cls, error: Exception) -> Fit:
        """Return the failed fit of a state whose local equation exceeds the size that `error` names."""
        return cls([], f"the local equation is too large: it has {error}")


class EncodedFit(msgspec.Struct, frozen=True):
    """A `Fit` as a checkpoint stores it.

    Attributes:
        claims: Each claim as the data of its file.
        reason: As in `Fit`.
        status: `Fit.status`. Earlier releases did not store it, so their data decodes to None unless
            `discovery/migration.py` derives it.
    """

    claims: list[dict[str, Any]]
    reason: str | None
    status: FitStatus | None = None
