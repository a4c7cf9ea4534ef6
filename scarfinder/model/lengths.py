"""The chain lengths that a claim covers, which form an arithmetic progression. Importing needs no SymPy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scarfinder.model.claim import Claim


@dataclass(frozen=True)
class Lengths:
    """The chain lengths L = first + n * step, in sites, for n = 0, 1, 2, ..."""

    first: int
    step: int

    @classmethod
    def from_claim(cls, claim: Claim) -> Lengths:
        """Return the lengths that `claim` covers."""
        from scarfinder.model.claim import find_covered_lengths

        return cls(*find_covered_lengths(claim))

    def __contains__(self, length: int) -> bool:
        return length >= self.first and (length - self.first) % self.step == 0

    def contains_large_lengths(self, other: Lengths) -> bool:
        """Return whether every sufficiently large length of `other` is one of these."""
        return other.step % self.step == 0 and (other.first - self.first) % self.step == 0

    def __str__(self) -> str:
        return "L = " + ", ".join(str(self.first + n * self.step) for n in range(3)) + ", ..."
