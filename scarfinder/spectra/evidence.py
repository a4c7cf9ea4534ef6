"""The verdict on whether an exact eigenstate is a scar, and its evidence. It is numerical, and not a proof.

The main chain is the longest one that is diagonalised. Neighbours are the eigenstates nearest in energy.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

from msgspec.structs import replace

from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.model import Model
from scarfinder.model.scalars import format_scalar
from scarfinder.spectra import long_chains
from scarfinder.spectra.evidence_format import (
    EntropyEvidence,
    Evidence,
    KrylovEvidence,
    LevelEvidence,
    PlotEvidence,
    PositionEvidence,
    Verdict,
)
from scarfinder.spectra.hamiltonian import HilbertSpace
from scarfinder.spectra.level_statistics import GOE_MEAN_RATIO, POISSON_MEAN_RATIO, LevelStatistics
from scarfinder.spectra.measurements import Measurements
from scarfinder.tensors.claim_state import resolve_symbol_values
from scarfinder.tolerances import DEGENERATE_ENERGY_TOLERANCE

# Within this fraction of the levels from an end of the spectrum, the gap to that end must grow with length.
_EDGE_FRACTION = 0.05
# A single quasi-particle has the energy density of its bulk, however high it lies on a short chain.
_QUASI_PARTICLE_EDGE_FRACTION = 0.25
_MIN_GAP_GROWTH = 0.25  # As a fraction of the growth of a gap that is proportional to the length.
_MIN_ENTROPY_DEFICIT = 0.2  # In nats, below the mean of the neighbours.
_MIN_THERMAL_ENTROPY_FRACTION = 0.6  # Of a random state's entropy, for neighbours to count as thermal.
_MAX_BOND_DIMENSION = 600  # A ring's bond dimension is squared when it is written as an open chain.


class VerdictResult(NamedTuple):
    """A verdict, the sentences that explain it, and the level statistics if they were needed."""

    verdict: Verdict
    reasons: list[str]
    statistics: LevelStatistics | None = None


class _CheckResult(NamedTuple):
    """Whether the state behaves as a scar in one test, and a sentence with the measured values."""

    passed: bool
    reason: str


def _find_spectrum_end(
    measurements: Measurements, space: HilbertSpace
) -> Literal["lowest", "highest"] | None:
    """Return "lowest" or "highest" if the measured state has that extreme energy of `space`, else None."""
    gap_below, gap_above = measurements.main_chain.compute_gaps_to_extremes(space)
    tolerance = 10 * DEGENERATE_ENERGY_TOLERANCE * space.unit
    if gap_below < tolerance:
        return "lowest"
    return "highest" if gap_above < tolerance else None


def _explain_frozen(measurements: Measurements) -> str | None:
    """Return the reason why the state is frozen, or None if it is not."""
    size = measurements.main_chain.sector.space.dimension
    if size == 1:
        return "H moves none of its configurations: each is a Krylov sector of its own."
    if measurements.shorter_chain and size == measurements.shorter_chain.sector.space.dimension:
        return f"Its Krylov sector has {size} configurations, and no more than on a shorter chain."
    if measurements.is_fixed_by_symmetry:
        return "It is in the extreme multiplet of on-site charges, which leaves H no state to mix it with."
    return None


def _check_spectral_position(measurements: Measurements) -> _CheckResult:
    """Check that the state lies at a nonzero energy density from both ends of its Krylov sector.

    The check fails if the state is at an end, or is near one with a gap that does not grow with the length.
    """
    if end := _find_spectrum_end(measurements, measurements.main_chain.sector.space):
        return _CheckResult(
            False, f"It is the {end} state of its Krylov sector, though not of the whole chain."
        )
    fraction = measurements.fraction_below
    side = int(fraction > 0.5)
    edge_fraction = _QUASI_PARTICLE_EDGE_FRACTION if measurements.is_quasi_particle else _EDGE_FRACTION
    if min(fraction, 1 - fraction) < edge_fraction and len(gaps := measurements.compute_gaps(side)) > 1:
        (length, gap), (shorter_length, shorter_gap) = gaps
        if gap - shorter_gap < _MIN_GAP_GROWTH * shorter_gap * (length / shorter_length - 1):
            reason = (
                f"It lies {gap * measurements.frame.scale:.3g} from the {('lowest', 'highest')[side]} level, "
                "and that does not grow with the chain: it looks like an excitation at zero energy density."
            )
            return _CheckResult(False, reason)
    return _CheckResult(
        True, f"It lies inside the spectrum, above {fraction:.0%} of the levels of its sector."
    )


def _check_sector_size(measurements: Measurements) -> _CheckResult:
    """Check that the state's Krylov sector is large enough to thermalise."""
    space, size = measurements.main_chain.space, measurements.main_chain.sector.space.dimension
    text = (
        f"Its Krylov sector holds {size:,} of the {space.dimension:,} configurations of {space.length} sites"
    )
    if size <= space.length**2 / 2 and size < space.dimension / 4:
        return _CheckResult(False, f"{text}: too few to thermalise.")
    return _CheckResult(True, f"{text}.")


def _check_entropy(measurements: Measurements) -> _CheckResult:
    """Check that the state's entropy is significantly below that of its neighbours in energy.

    The check also passes if the neighbours are nearly as entangled as a random state, since their volume law
    exceeds the entropy of an MPS on longer chains.
    """
    neighbours, entropy = measurements.neighbour_entropies, measurements.entropy
    if neighbours is None:
        return _CheckResult(False, "Its sector has too few other levels to compare entropies.")
    text = (
        f"Its entropy is {entropy:.2f}, against {neighbours.mean:.2f} ± {neighbours.spread:.2f} "
        f"for {neighbours.count} neighbours"
    )
    if neighbours.mean - entropy > max(2 * neighbours.spread, _MIN_ENTROPY_DEFICIT):
        return _CheckResult(True, f"{text}.")
    random_entropy = measurements.main_chain.sector.random_entropy
    if neighbours.mean < _MIN_THERMAL_ENTROPY_FRACTION * random_entropy:
        reason = f"{text}, which are themselves far below a random state's {random_entropy:.2f}."
        return _CheckResult(False, reason)
    bound = long_chains.compute_entropy_bound(measurements.claim, measurements.main_chain.middle_member.state)
    scaling = "grows only as ln L" if bound is None else f"never exceeds {bound:.2f}"
    reason = (
        f"{text}. This chain is too short to part them, but theirs follows the volume law of a random state "
        f"({random_entropy:.2f}), while its own {scaling}."
    )
    return _CheckResult(True, reason)


def _check_level_repulsion(statistics: LevelStatistics) -> _CheckResult:
    """Check that `statistics` show the level repulsion of a chaotic model."""
    chain = f"{'a ring' if statistics.boundary == 'ring' else 'an open chain'} of {statistics.length} sites"
    figures = (
        f"on {chain}, {statistics.count} spacing ratios have the mean {statistics.ratio:.3f} "
        f"(Poisson {POISSON_MEAN_RATIO}, GOE {GOE_MEAN_RATIO}), and small spacings are rarer than Poisson's "
        f"by {statistics.repulsion:.1f} standard errors"
    )
    match statistics.kind:
        case "chaotic":
            return _CheckResult(True, f"Levels repel within symmetry sectors: {figures}.")
        case "degenerate":
            reason = f"The spectrum of {chain} is degenerate or regular, like that of a free model."
        case "poisson":
            reason = f"Levels do not repel, as in an integrable model or with a symmetry missed: {figures}."
        case _ if not statistics.count:
            reason = f"The symmetry sectors of {chain} are too small for level statistics."
        case _:
            reason = f"The level statistics are inconclusive: {figures}."
    return _CheckResult(False, reason)


def compute_verdict(measurements: Measurements) -> VerdictResult:
    """Classify the measured state as a ground state, frozen, a scar (if it passes four checks) or unclear.

    The reasons of failed checks come first.
    """
    if measurements.longest_chain is None:
        return VerdictResult(
            "unclear", ["No chain short enough to diagonalise has this state as an eigenstate."]
        )
    space = measurements.main_chain.space
    frozen_reason = _explain_frozen(measurements)
    if end := _find_spectrum_end(measurements, space):
        reason = f"Its energy is the {end} of all {space.dimension:,} levels of {space.length} sites."
        return VerdictResult("ground state", [reason, frozen_reason] if frozen_reason else [reason])
    if frozen_reason:
        return VerdictResult("frozen", [frozen_reason])
    checks = [
        _check_spectral_position(measurements),
        _check_sector_size(measurements),
        _check_entropy(measurements),
        _check_level_repulsion(measurements.level_statistics),
    ]
    reasons = [check.reason for check in sorted(checks, key=lambda check: check.passed)]
    is_scar = all(check.passed for check in checks)
    return VerdictResult("scar" if is_scar else "unclear", reasons, measurements.level_statistics)


@lru_cache(maxsize=16)
def _substitute_parameters(model: Model) -> Model:
    """Return `model` with the model file's value for each symbolic parameter."""
    return model.with_symbols(()) if model.symbols else model


def _round_significant(value: float) -> float:
    """Round to six significant digits, and -0.0 to 0.0, so that stored evidence is reproducible."""
    return float(f"{value:.6g}") + 0.0


def _summarise_position(measurements: Measurements) -> PositionEvidence:
    """Return the state's position in the spectrum of the main chain, in the units of the user's model."""
    space = measurements.main_chain.space
    lowest, highest = map(space.to_energy, space.extreme_eigenvalues)
    return PositionEvidence(
        energy=measurements.to_reported_energy(measurements.main_chain.middle_member.energy),
        lowest=measurements.to_reported_energy(lowest),
        highest=measurements.to_reported_energy(highest),
        fraction_below=round(measurements.fraction_below, 6),
        degeneracy=measurements.degeneracy,
    )


def _summarise_entropies(measurements: Measurements) -> EntropyEvidence:
    """Return the rounded half-chain entropies of the state, its neighbours in energy and a random state."""
    chain, neighbours = measurements.main_chain, measurements.neighbour_entropies
    bound = long_chains.compute_entropy_bound(measurements.claim, chain.middle_member.state)
    return EntropyEvidence(
        state=round(measurements.entropy, 6),
        neighbours=round(neighbours.mean, 6) if neighbours else None,
        spread=round(neighbours.spread, 6) if neighbours else None,
        count=neighbours.count if neighbours else 0,
        random=round(chain.sector.random_entropy, 6),
        cut=chain.space.length // 2,
        bound=None if bound is None else _round_significant(bound),
    )


def _summarise_plot(measurements: Measurements) -> PlotEvidence:
    """Return the rounded (energy, entropy) points of sampled eigenstates and of the claim's members."""
    chain = measurements.main_chain
    energies, entropies = measurements.sample_entropy_plot()
    return PlotEvidence(
        energy=list(map(measurements.to_reported_energy, energies)),
        entropy=[round(entropy, 3) for entropy in entropies],
        marked=[
            [measurements.to_reported_energy(member.energy), round(entropy, 6)]
            for member, entropy in zip(chain.members, chain.entropies, strict=True)
        ],
    )


def _summarise_levels(statistics: LevelStatistics) -> LevelEvidence:
    """Return `statistics` in its stored form, rounded to six significant digits."""
    return LevelEvidence(
        ratio=_round_significant(statistics.ratio),
        error=_round_significant(statistics.error),
        repulsion=_round_significant(statistics.repulsion),
        count=statistics.count,
        length=statistics.length,
        boundary=statistics.boundary,
        symmetries=list(statistics.symmetries),
        poisson=POISSON_MEAN_RATIO,
        goe=GOE_MEAN_RATIO,
        kind=statistics.kind,
    )


def _add_short_chain_evidence(evidence: Evidence, measurements: Measurements) -> Evidence:
    """Return `evidence` with the results of exact diagonalisation on the main chain."""
    chain = measurements.main_chain
    sector_sizes = chain.space.krylov_sizes
    return replace(
        evidence,
        length=chain.space.length,
        dimension=chain.space.dimension,
        tower_member=chain.middle_member.rung,
        position=_summarise_position(measurements),
        entropy=_summarise_entropies(measurements),
        krylov=KrylovEvidence(chain.sector.space.dimension, len(sector_sizes), int(sector_sizes.max())),
        plot=_summarise_plot(measurements),
    )


def _add_entanglement_spectrum(evidence: Evidence, length: int, spectrum: list[float]) -> Evidence:
    """Return `evidence` with the rounded entanglement `spectrum` of a chain of `length` sites."""
    rounded = list(map(_round_significant, spectrum))
    return replace(evidence, entanglement_length=length, entanglement_spectrum=rounded)


def _add_long_chain_evidence(evidence: Evidence, claim: Claim) -> Evidence:
    """Return `evidence` with the entanglement spectrum, transfer spectrum and correlation length of `claim`.

    `claim` must be a single MPS. If its state is zero on the long chain, `evidence` is returned unchanged.
    """
    length, spectrum = long_chains.compute_long_chain_spectrum(claim)
    if not spectrum:
        return evidence
    moduli = long_chains.compute_transfer_spectrum(claim)
    correlation_length = long_chains.compute_correlation_length(moduli, count_sites(claim.cell))
    return replace(
        _add_entanglement_spectrum(evidence, length, spectrum),
        transfer_spectrum=list(map(_round_significant, moduli)),
        correlation_length=None if correlation_length is None else _round_significant(correlation_length),
    )


def compute_evidence(claim: Claim) -> Evidence:
    """Return the verdict on the state of `claim`, with its reasons and measurements.

    Symbols take the model file's values, or else generic ones. Spectra are cached for the life of the
    process, so later states of a model cost less than the first.
    """
    values = {str(symbol): format_scalar(value) for symbol, value in resolve_symbol_values(claim).items()}
    bond = max(tensor.rows for tensor in (*claim.head, *claim.cell, *claim.tail))
    open_chain_bond = bond**2 if claim.boundary == "ring" else bond
    if open_chain_bond > _MAX_BOND_DIMENSION:
        reason = f"A bond of {bond} is too large for short chains to say anything."
        return Evidence(verdict="unclear", reasons=[reason], boundary=claim.boundary, values=values)

    measurements = Measurements(claim, _substitute_parameters(claim.model))
    verdict, reasons, statistics = compute_verdict(measurements)
    levels = _summarise_levels(statistics) if statistics else None
    evidence = Evidence(
        verdict=verdict, reasons=reasons, boundary=claim.boundary, levels=levels, values=values
    )
    if measurements.longest_chain:
        evidence = _add_short_chain_evidence(evidence, measurements)
    if claim.is_single_mps and not claim.tower:
        return _add_long_chain_evidence(evidence, claim)
    if chain := measurements.longest_chain:
        # No single cell represents a tower, a manifold or a momentum sum, so the judged member is used.
        length = chain.space.length
        spectrum = long_chains.compute_entanglement_spectrum(chain.middle_member.state, length // 2)
        return _add_entanglement_spectrum(evidence, length, spectrum)
    return evidence
