"""Reading the search results in checkpoints of earlier releases.

Release 0.1 stored a finite state's fingerprint as `mark`, without its normalised energy, and had random
starts for towers. Each `SCHEDULE_VERSION` divides the local solver's starts into different batches, so the
search plan never requests the batches of an earlier one. Older checkpoints also record some kinds of result
only within a text field, from which the `upgrade_` functions derive the typed field.
"""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from scarfinder.discovery.hits import FoundBy, Origin, SearchHit
from scarfinder.discovery.search_jobs import SCHEDULE_VERSION, SearchJobResult
from scarfinder.discovery.settings import Settings
from scarfinder.fit.outcome import FitStatus
from scarfinder.model.energy_frame import EnergyFrame
from scarfinder.runtime.journal import Journal
from scarfinder.uniform.excitations.results import FoundExcitation

_BATCH_KEY = re.compile(r"(?:local|tower):(?P<start_id>\w+-\d+-\d+-(?P<chi>\d+|projected)-.*)")
_NONZERO_DENSITY_KEY = re.compile("local:.*-(any|rings)-")
_REFUTED_PREFIX = "the fit was refuted:"
_BOUNDARY_MISMATCH_SUFFIX = "is no eigenstate with these boundaries"


def upgrade_fit_data(data: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint `data` of an `EncodedFit`, with `status` derived if it is absent."""
    if "status" in data:
        return data
    reason = data["reason"]
    if reason is not None and reason.endswith(_BOUNDARY_MISMATCH_SUFFIX):
        status = FitStatus.BOUNDARY_MISMATCH
    elif not data["claims"]:
        status = FitStatus.FAILED
    else:
        status = FitStatus.COMPLETE if reason is None else FitStatus.PARTIAL
    return data | {"status": status}


def upgrade_proof_data(data: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint `data` of a `ProofResult`, with `result` derived from its reason if absent."""
    if "result" in data:
        return data
    if data["certificate"] is not None:
        return data | {"result": "proved"}
    return data | {"result": "refuted" if data["reason"].startswith(_REFUTED_PREFIX) else "undecided"}


def upgrade_tuned_batch_data(data: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint `data` of a `TunedBatchResult`, with a `kind` for each hit.

    A hit that has none gets the first word of its signature.
    """
    hits = [hit if "kind" in hit else hit | {"kind": hit["outline"].split()[0]} for hit in data["sightings"]]
    return data | {"sightings": hits}


def decode_search_result(frame: EnergyFrame, data: dict[str, Any]) -> SearchJobResult:
    """Convert the checkpoint `data` of a search job, from any release, to its result.

    The finite states of release 0.1 are upgraded within `data`, with `frame` to normalise their energies.
    """
    for state in data["states"]:
        if "mark" in state:
            state["fingerprint"] = state["mark"]
            length = len(state["tensors"])
            state["plain_energy"] = frame.to_normalised_energy(state["energy"], length, state["boundary"])
    return msgspec.convert(data, SearchJobResult)


def _upgrade_tower(frame: EnergyFrame, key: str, data: dict[str, Any]) -> FoundExcitation:
    """Convert the `data` of a tower of release 0.1 to a `FoundExcitation` with the given `key`.

    `frame` converts its energies from the user's units to those of the normalised model.
    """
    spacing = data["spacing"] / frame.scale
    generating_state = {
        "tensors": data["tensors"],
        "period": len(data["tensors"]),
        "ladders": 1,
        "density": frame.to_normalised_energy(data["density"], 1, "ring"),
        "spacing": spacing,
    }
    sizes = {"width": 1, "energy": spacing, "count": 1}
    return FoundExcitation.from_data(
        {"kind": "tower", "key": key, "summary": "a tower", **sizes, "tower": generating_state}
    )


def iter_legacy_hits(journal: Journal, frame: EnergyFrame, settings: Settings) -> Iterator[SearchHit]:
    """Yield the hits that `journal` stores for batches of earlier schedules of the local solver.

    Batches that `settings` exclude are skipped: those of a bond dimension above `settings.chi`, and at E = 0
    those that searched other energy densities.
    """
    for key in list(journal):
        if (match := _BATCH_KEY.fullmatch(key)) is None:
            continue
        chi = 1 if match["chi"] == "projected" else int(match["chi"])
        if chi > settings.chi or (settings.energy == 0 and _NONZERO_DENSITY_KEY.match(key)):
            continue
        data = journal[key]
        if data.get("schedule") == SCHEDULE_VERSION:
            continue
        origin = Origin(FoundBy.LOCAL, match["start_id"])
        for tower_key, tower in data.get("towers", {}).items():
            yield SearchHit.from_excitation(_upgrade_tower(frame, tower_key, tower), origin, None)
        for bulk_key, tensors in data["bulks"].items():
            yield SearchHit.from_bulk(bulk_key, tensors, origin)
