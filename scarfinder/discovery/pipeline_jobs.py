"""The jobs that classify, fit and prove a hit, and compute its verdict. They run on workers.

The first argument of each is `frame`, which has the user's model and its normalised form. Tensors are
(left, level, right) arrays of the normalised model. Claims are of the user's model, and are passed as the
content of their files, so that a checkpoint can store them. A *family key* is the text of a `FamilyKey`. The
modules for fits and verdicts are imported late, so that the first search does not wait for them.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple, Self

import msgspec
import numpy as np

from scarfinder.catalogue.entry import EntryProperties
from scarfinder.catalogue.spans import compute_containment, is_contained_in
from scarfinder.catalogue.writer import compute_entry_properties
from scarfinder.certify.decision import Decision, narrow
from scarfinder.certify.zero_modes import to_zero_mode_gauge
from scarfinder.discovery.migration import upgrade_fit_data, upgrade_proof_data
from scarfinder.fit.outcome import EncodedFit, Fit
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.energy_frame import EnergyFrame
from scarfinder.spectra.fragmentation import (
    SectorCounts,
    count_krylov_sectors,
    is_confined,
    iter_frozen_cells,
    may_be_fragmented,
)
from scarfinder.tensors.uniform_mps import Bulk, Cell
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.excitations.membership import contains_bulk, create_generic_member
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.results import FoundExcitation, FoundManifold, FoundTower, ProbeResult
from scarfinder.uniform.excitations.search import run_probe
from scarfinder.uniform.fingerprints import FamilyKey
from scarfinder.uniform.partners import find_symmetry_partners
from scarfinder.uniform.solver import fit_point

type ClaimData = dict[str, Any]  # the content of a claim file

_MAX_FROZEN_CELLS = 12


class BulkProperties(msgspec.Struct, frozen=True):
    """A bulk's energy per site in the normalised model, and whether it lies in small Krylov sectors."""

    energy_density: float = msgspec.field(name="density")
    is_confined: bool = msgspec.field(name="confined")


class SymmetryImage(msgspec.Struct, frozen=True):
    """The `tensors` of a bulk's image under the named `symmetry`."""

    symmetry: str
    tensors: list[np.ndarray]


class ProofResult(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The result of `prove_claim`.

    Attributes:
        certificate: The content of the certificate file, or None if the claim was not proved.
        properties: The derived fields of the claim's entry, or None if it was not proved.
        reason: For the user, why there is no certificate. None if there is one.
        result: The prover's `Decision.result`. For older checkpoints, migration.py supplies it.
    """

    certificate: dict[str, Any] | None
    properties: EntryProperties | None = msgspec.field(default=None, name="facts")
    reason: str | None
    result: Literal["proved", "refuted", "undecided"] | None = None

    @classmethod
    def from_decision(cls, decision: Decision) -> Self:
        """Return the result for the prover's `decision`. If it is proved, render its readable proof."""
        if decision.certificate is None:
            reason = f"the fit was {decision.result}: {decision.reason}"
            return cls(certificate=None, reason=reason, result=decision.result)
        properties = compute_entry_properties(decision.certificate)
        return cls(
            certificate=decision.certificate.data, properties=properties, reason=None, result=decision.result
        )


def list_frozen_bulks(frame: EnergyFrame) -> dict[str, list[np.ndarray]]:
    """Return the tensors of up to 12 frozen configurations of the shortest periods, by family key.

    They are the vacua of towers, and random starts may miss them.
    """
    level_tensors = np.eye(frame.normalised_model.levels)[:, None, :, None]
    bulks = {}
    for cell in islice(iter_frozen_cells(frame.normalised_model), _MAX_FROZEN_CELLS):
        key = FamilyKey("frozen", False, ".".join(map(str, cell)))
        bulks[str(key)] = [level_tensors[level] for level in cell]
    return bulks


def count_sectors(frame: EnergyFrame) -> SectorCounts | None:
    """Return the numbers and sizes of Krylov sectors on a short chain, or None if it is not fragmented."""
    return count_krylov_sectors(frame.normalised_model)


def classify_bulk(frame: EnergyFrame, tensors: Cell) -> BulkProperties:
    """Return the energy density of the bulk `tensors`, and whether it lies in small Krylov sectors.

    The density is in the units of `frame.normalised_model`.
    """
    model = frame.normalised_model
    point = fit_point(get_local_equation(model, len(tensors)), Bulk(tuple(tensors)))
    energy_density = point.values[point.equation.density_index, 0, 0].real * point.equation.energy_unit
    return BulkProperties(float(energy_density), is_confined(model, tensors))


def find_symmetry_images(frame: EnergyFrame, tensors: Cell) -> dict[str, SymmetryImage]:
    """Return the distinct images of the bulk `tensors` under the model's symmetries, by family key."""
    partners = find_symmetry_partners(frame.normalised_model, Bulk(tuple(tensors)))
    return {str(key): SymmetryImage(name, list(bulk.tensors)) for key, (name, bulk) in partners.items()}


def search_excitations(
    frame: EnergyFrame, tensors: Cell, probe: Probe, seed: int, right_tensors: Cell | None
) -> ProbeResult:
    """Run `probe` on the bulk `tensors`, or on domain walls from it to `right_tensors` if not None.

    `seed` fixes the random starts. If the model of `frame` may be fragmented, each tower and manifold gets
    `confined` set to whether it lies in small Krylov sectors.
    """
    model = frame.normalised_model
    right_bulk = Bulk(tuple(right_tensors)) if right_tensors else None
    result = run_probe(model, Bulk(tuple(tensors)), probe, seed, right_bulk)
    if not may_be_fragmented(model):
        return result
    excitations = [
        msgspec.structs.replace(excitation, confined=is_confined(model, create_generic_member(excitation)))
        if isinstance(excitation, FoundTower | FoundManifold)
        else excitation
        for excitation in result.excitations
    ]
    return msgspec.structs.replace(result, excitations=excitations)


def find_container_index(
    frame: EnergyFrame, tensors: Cell, containers: Sequence[FoundExcitation]
) -> int | None:
    """Return the index of the first of `containers` whose span contains the bulk `tensors`, or None."""
    model, bulk = frame.normalised_model, Bulk(tuple(tensors))
    return next((index for index, each in enumerate(containers) if contains_bulk(model, each, bulk)), None)


def _encode_fit(frame: EnergyFrame, fit: Fit) -> EncodedFit:
    """Return `fit` with its claims mapped from the normalised model to the user's, and serialised."""
    claims = [serialise_claim(each) for claim in fit.claims for each in frame.to_model_claims(claim)]
    return EncodedFit(claims, fit.reason, fit.status)


def fit_cell(frame: EnergyFrame, tensors: Cell, boundaries: Sequence[str]) -> EncodedFit:
    """Fit exact tensors to the irreducible bulk `tensors`, and return unproved claims on `boundaries`."""
    from scarfinder.fit.bulk import fit_bulk

    fit = fit_bulk(frame.normalised_model, Bulk(tuple(tensors)), boundaries)
    return _encode_fit(frame, fit)


def fit_reducible_cell(frame: EnergyFrame, tensors: Cell, boundaries: Sequence[str]) -> EncodedFit:
    """Fit exact tensors to a cell with a defect, and return unproved claims on the open chain.

    There are no claims if `boundaries` lacks "open".
    """
    from scarfinder.fit.algebraic import fit_triangular_cells

    if "open" not in boundaries:
        return _encode_fit(frame, Fit([]))
    claims = fit_triangular_cells(frame.normalised_model, [Bulk(tuple(tensors))])
    return _encode_fit(frame, Fit(claims))


def fit_excitation(frame: EnergyFrame, excitation: FoundExcitation, boundaries: Sequence[str]) -> EncodedFit:
    """Fit exact tensors to `excitation`, and return unproved claims on `boundaries`."""
    from scarfinder.fit.excitations.dispatch import fit_found_excitation

    fit = fit_found_excitation(frame.normalised_model, excitation, boundaries)
    return _encode_fit(frame, fit)


def widen_claim(frame: EnergyFrame, claim: ClaimData) -> ClaimData | None:
    """Return a claim with free symbols for the family of states that contains `claim`, or None."""
    from scarfinder.fit.symbolic.widening import widen_to_family

    family = widen_to_family(frame.to_normalised_claim(parse_claim(claim, frame.model.data)))
    return serialise_claim(frame.to_model_claims(family)[0]) if family else None


def lift_claim(frame: EnergyFrame, claim: ClaimData, parameter_names: Sequence[str]) -> ClaimData | None:
    """Return `claim` as a formula in the model's parameters `parameter_names`, or None."""
    from scarfinder.fit.symbolic.lifting import lift_to_formula

    formula = lift_to_formula(parse_claim(claim, frame.model.data), parameter_names)
    return serialise_claim(formula) if formula else None


def prove_claim(frame: EnergyFrame, claim_data: ClaimData) -> ProofResult:
    """Prove `claim_data`, a claim of the model of `frame`, for all its lengths or else for a subset.

    A product of zero modes is first tried in the zero-mode gauge, which gives the shortest proof.
    """
    claim = parse_claim(claim_data, frame.model.data)
    gauged_claim = to_zero_mode_gauge(claim) if claim.is_single_mps else None
    if gauged_claim is not None and (decision := narrow(gauged_claim)).certificate is not None:
        return ProofResult.from_decision(decision)
    return ProofResult.from_decision(narrow(claim))


def is_claim_contained(frame: EnergyFrame, claim: ClaimData, containers: Sequence[ClaimData]) -> bool:
    """Return whether the states of `claim` lie in the span of one of the claims `containers`."""
    member, *parsed_containers = (parse_claim(data, frame.model.data) for data in (claim, *containers))
    return any(is_contained_in(member, container) for container in parsed_containers)


def compare_spans(
    frame: EnergyFrame, claims: Sequence[tuple[ClaimData, dict[str, Any]]]
) -> list[tuple[bool, bool]]:
    """Compare the span of the first of `claims` with that of each other claim.

    Each item of `claims` is (claim data, model data), so the models may differ from that of `frame`.

    Returns:
        For each other claim, (the first lies in its span, it lies in the span of the first).
    """
    first, *others = (parse_claim(claim, model) for claim, model in claims)
    return [compute_containment(first, other) for other in others]


def compute_verdict(frame: EnergyFrame, claim: ClaimData) -> dict[str, Any]:
    """Return the content of the evidence file of `claim`, which includes its verdict."""
    from scarfinder.spectra.evidence import compute_evidence

    return compute_evidence(parse_claim(claim, frame.model.data)).data


class JobType(NamedTuple):
    """The first field of a job's checkpoint key, and the decoder of its stored value."""

    key_prefix: str
    decode: Callable[[Any], Any] = lambda data: data


def create_decoder(
    result_type: Any, upgrade: Callable[[Any], Any] = lambda data: data
) -> Callable[[Any], Any]:
    """Return a function that applies `upgrade` to checkpoint data, and converts it to `result_type`."""
    return lambda data: msgspec.convert(upgrade(data), result_type)


# Stored checkpoints contain the prefixes, so they must not change.
JOB_TYPES: dict[Callable[..., Any], JobType] = {
    list_frozen_bulks: JobType("frozen_search"),
    count_sectors: JobType("census", create_decoder(SectorCounts | None)),
    classify_bulk: JobType("recognised", create_decoder(BulkProperties)),
    find_symmetry_images: JobType("partners", create_decoder(dict[str, SymmetryImage])),
    search_excitations: JobType("probed", ProbeResult.from_data),
    find_container_index: JobType("holder"),
    fit_cell: JobType("fit_cell", create_decoder(EncodedFit, upgrade_fit_data)),
    fit_reducible_cell: JobType("fit_reducible_cell", create_decoder(EncodedFit, upgrade_fit_data)),
    fit_excitation: JobType("fit_excitation", create_decoder(EncodedFit, upgrade_fit_data)),
    widen_claim: JobType("widened"),
    lift_claim: JobType("lifted"),
    prove_claim: JobType("certified", create_decoder(ProofResult, upgrade_proof_data)),
    is_claim_contained: JobType("held"),
    compare_spans: JobType("nested"),
    compute_verdict: JobType("evidence"),
}
