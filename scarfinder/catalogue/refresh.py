"""Write the entries of a results directory again from their certificates, to repair or upgrade them."""

from functools import partial
from typing import NamedTuple

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.entry import Entry, EntryProperties
from scarfinder.catalogue.integrity import is_file_intact
from scarfinder.catalogue.parallel import map_entries
from scarfinder.catalogue.records import Document, FileProblem
from scarfinder.catalogue.writer import EntryWriter, compute_entry_properties
from scarfinder.certify.certificate import Certificate, upgrade
from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.spectra.evidence import compute_evidence


class _EntryUpdate(NamedTuple):
    """The arguments of `EntryWriter.rewrite_entry` that a worker computes."""

    evidence: Document
    properties: EntryProperties
    certificate: Certificate


def refresh_entries(
    out: PathLike = "scarfinder-results", *names: str, evidence: bool = False, workers: int = 1
) -> tuple[list[Entry], list[FileProblem]]:
    """Write entries again in the current format, and test again which spans contain them.

    Each entry keeps its id, names, `found_by`, `provenance`, links and citations.

    Args:
        out: The results directory.
        names: The ids or names of the entries; by default all.
        evidence: Whether to recompute the numerical evidence even if its file is intact.
        workers: The largest number of processes.

    Returns:
        The entries that were written, and a problem for each file that is unreadable or does not verify.
    """
    writer = EntryWriter(out)
    ids = set(map(Catalogue(out, shipped=False).resolve, names))
    problems = [problem for problem in writer.store.list_problems() if not ids or problem.id in ids]
    entries = [entry for entry in writer.store.list_entries() if not ids or entry.id in ids]
    refreshed = []
    for entry, update in map_entries(partial(_compute_update, recompute_evidence=evidence), entries, workers):
        if isinstance(update, FileProblem):
            problems.append(update)
            continue
        try:
            refreshed.append(
                writer.rewrite_entry(entry.id, update.evidence, update.properties, update.certificate)
            )
        except InputError as error:
            problems.append(FileProblem.from_error(entry.path, error))
    for entry in refreshed:
        writer.link_by_containment(entry)
    return [writer.store.get_entry(entry.id) for entry in refreshed], problems


def _compute_update(entry: Entry, recompute_evidence: bool) -> _EntryUpdate:
    """Return the evidence, the properties and the upgraded certificate with which to rewrite `entry`.

    The stored evidence is reused unless it is corrupt or `recompute_evidence` is set.
    """
    certificate = upgrade(entry.certificate)
    if recompute_evidence or not is_file_intact(entry, "evidence"):
        evidence = compute_evidence(certificate.claim).data
    else:
        evidence = entry.load_evidence()
    # A fresh Certificate has no cached claim, which would be pickled with it.
    return _EntryUpdate(evidence, compute_entry_properties(certificate), Certificate(certificate.data))
