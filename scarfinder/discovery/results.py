"""The result of a run: its progress, its states, and the report of what it searched and omitted.

The report states what an empty result excludes. The encoded field names of its structs are the keys of
`searched` in `--json`, and of the files under `catalogue/searches/`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from scarfinder.catalogue.candidate import Candidate
from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.groups import group_entries
from scarfinder.discovery.hits import FoundBy, HitKind, Omission
from scarfinder.discovery.search_jobs import ChainStart
from scarfinder.inverse.tuning.results import Landscape, LocusReport
from scarfinder.render.phrases import format_count
from scarfinder.spectra.fragmentation import SectorCounts
from scarfinder.uniform.excitations.results import ProbeCoverage, ProbeKind
from scarfinder.uniform.starts import Batch

_MAX_NOTEBOOK_OBJECTS = 5
_METHOD_LABELS = {FoundBy.LOCAL: "local solver", FoundBy.DMRGS: "DMRG-S", FoundBy.GIVEN: "given state"}
_OMISSION_LABELS = {
    HitKind.FROZEN: "frozen configurations",
    HitKind.CONFINED: "solutions in frozen or small sectors",
    HitKind.PRODUCT: "product states",
    HitKind.CLUSTERS: "products of clusters",
    HitKind.REDUCIBLE: "states with a defect",
    HitKind.ENTANGLED: "entangled states",
    HitKind.FAMILY: "families",
    HitKind.BAND: "bands of magnons",
    HitKind.QUASI_PARTICLE: "quasi-particles",
    HitKind.TOWER: "towers",
    HitKind.MANIFOLD: "manifolds",
    Omission.MEMBER: "members of the towers and manifolds",
    Omission.VARIANT: "further edge variants",
    Omission.FRAGILE: "states that the disorder destroys",
    Omission.OFF_TARGET: "states at other energies",
    Omission.UNFINISHED: "unfinished hits",
    Omission.EXCESS_LOCUS: "further solutions",
}


class ChainShapeCount(msgspec.Struct, order=True):
    """The number of starts of DMRG-S on one chain."""

    length: int
    boundary: str
    chi: int
    start_count: int = msgspec.field(name="starts")


class CellShapeCount(msgspec.Struct, order=True):
    """The number of starts of the local solver for one size of cell."""

    site_count: int = msgspec.field(name="sites")
    chi: int
    start_count: int = msgspec.field(name="starts")


class MethodReport(msgspec.Struct, omit_defaults=True):
    """The starts of one method, their CPU `seconds`, and for DMRG-S the lowest and highest target energy."""

    start_count: int = msgspec.field(name="starts")
    converged_count: int = msgspec.field(name="converged")
    seconds: float
    shapes: list[ChainShapeCount] | list[CellShapeCount]
    energy_range: list[float] | None = msgspec.field(default=None, name="energies")


class BulkReport(msgspec.Struct):
    """A bulk on which probes ran. `id` is that of its first entry, if it has one."""

    key: str
    id: str | None
    site_count: int = msgspec.field(name="sites")
    chi: int


class ProbeReport(msgspec.Struct):
    """The probes of one `kind` on one bulk, or on the domain walls between two.

    `pending_widths` has the width in sites of each probe that was planned but did not finish.
    """

    kind: ProbeKind
    bulks: list[BulkReport]
    finished: list[ProbeCoverage] = msgspec.field(name="done")
    pending_widths: list[int] = msgspec.field(name="not_done")


class TuningReport(msgspec.Struct):
    """The result of `--tune`: each entry's exact couplings, the loci, the plot, and a sentence per locus."""

    couplings_by_id: dict[str, dict[str, str]] = msgspec.field(name="parameters")
    loci: list[LocusReport]
    landscape: Landscape | None
    lines: list[str]
    plot_path: str | None = msgspec.field(name="plot")


class FailureCount(msgspec.Struct):
    """The number of jobs that failed with one `error`."""

    error: str
    job_count: int = msgspec.field(name="jobs")


class CoverageRow(msgspec.Struct):
    """One kind of search, its `scope` in words, and whether it was exhaustive within that scope."""

    search_name: str = msgspec.field(name="what")
    scope: str
    is_exhaustive: bool = msgspec.field(name="exhaustive")


class SearchReport(msgspec.Struct, kw_only=True, omit_defaults=True):
    """The record of the search of one model.

    Attributes:
        parameters: The values of the model's parameters, except the tuned ones.
        warnings: The notes of `model check`.
        trivial_reason: Why the model needed no search, if it needed none.
        sectors: The Krylov sectors of a short chain, if the model is fragmented.
        resumed_start_count: The starts whose results came from a checkpoint.
        omitted_counts: The solutions that are not listed, by kind or by cause.
        object_count: The number of distinct objects among the certified states.
        coverage: `methods` and `excitations` in words.
        remarks: `trivial_reason`, `sectors` and `omitted_counts` in words.
    """

    model_name: str = msgspec.field(name="model")
    parameters: dict[str, str]
    settings: dict[str, object]
    warnings: list[str]
    trivial_reason: str | None = msgspec.field(name="trivial")
    sectors: SectorCounts | None
    methods: dict[FoundBy, MethodReport]
    resumed_start_count: int = msgspec.field(name="resumed")
    excitations: list[ProbeReport]
    omitted_counts: dict[HitKind | Omission, int] = msgspec.field(name="left_out")
    tuning: TuningReport | None = None
    failures: list[FailureCount]
    state_ids: list[str] = msgspec.field(name="states")
    object_count: int = msgspec.field(name="objects")
    candidate_ids: list[str] = msgspec.field(name="candidates")
    seconds: float
    coverage: list[CoverageRow]
    remarks: list[str]

    def to_dict(self) -> dict[str, Any]:
        return msgspec.to_builtins(self)


class MethodTally:
    """The running totals of one search method."""

    def __init__(self) -> None:
        self.start_count = 0
        self._converged_count = 0
        self._seconds = 0.0
        self._chain_counts: Counter[tuple[int, str, int]] = Counter()
        self._cell_counts: Counter[tuple[int, int]] = Counter()
        self._energy_range: list[float] | None = None

    def add_starts(
        self, shape: Batch | ChainStart | None, start_count: int, converged_count: int, seconds: float
    ) -> None:
        """Add one job's `start_count`, `converged_count` and CPU `seconds` to the totals.

        The starts are also counted by `shape`, which is None for a state that the user gave.
        """
        self.start_count += start_count
        self._converged_count += converged_count
        self._seconds += seconds
        if isinstance(shape, ChainStart):
            self._chain_counts[shape.length, shape.boundary, shape.chi] += start_count
        elif isinstance(shape, Batch):
            self._cell_counts[shape.site_count, shape.chi] += start_count

    def add_target_energy(self, energy: float) -> None:
        """Extend the range of target energies to include `energy`, rounded to 12 digits."""
        rounded_energy = float(f"{energy:.12g}") + 0.0  # adding zero turns -0.0 into 0.0
        energies = [*(self._energy_range or ()), rounded_energy]
        self._energy_range = [min(energies), max(energies)]

    def build_report(self) -> MethodReport:
        """Return the totals, with the shapes sorted and the time rounded to 0.1 s."""
        chains = sorted(ChainShapeCount(*shape, count) for shape, count in self._chain_counts.items())
        cells = sorted(CellShapeCount(*shape, count) for shape, count in self._cell_counts.items())
        seconds = round(self._seconds, 1)
        return MethodReport(
            self.start_count, self._converged_count, seconds, chains or cells, self._energy_range
        )


def describe_coverage(
    methods: Mapping[FoundBy, MethodReport], excitations: Sequence[ProbeReport]
) -> list[CoverageRow]:
    """Return the rows of the coverage table: one for each of `methods`, then those for `excitations`.

    Each kind of probe has a row for its exhaustive searches and one for its others, if there are any.
    """
    rows = [
        CoverageRow(_METHOD_LABELS[method], _describe_method_scope(report), is_exhaustive=False)
        for method, report in methods.items()
    ]
    groups: dict[tuple[ProbeKind, bool], list[ProbeReport]] = {}
    for report in excitations:
        groups.setdefault((report.kind, len(report.bulks) > 1), []).append(report)
    for (kind, are_walls), reports in groups.items():
        rows += _iter_probe_coverage_rows(kind, are_walls, reports)
    return rows


def list_remarks(
    trivial_reason: str | None, sectors: SectorCounts | None, omitted_counts: Mapping[HitKind | Omission, int]
) -> list[str]:
    """Return the report's remarks: `trivial_reason`, and a text each for `sectors` and `omitted_counts`.

    An argument that is None or empty gives no remark.
    """
    remarks = [trivial_reason] if trivial_reason else []
    if sectors:
        remarks.append(
            f"The chain is fragmented: the {sectors.configuration_count:,} configurations of "
            f"{sectors.length} sites fall into {sectors.sector_count:,} sectors. Of these "
            f"{sectors.frozen_count:,} are frozen, and the largest holds {sectors.largest_size:,}. "
            "From frozen and small sectors only examples are certified."
        )
    if omitted_counts:
        counts = ", ".join(
            f"{_OMISSION_LABELS[cause]} ({count:,})" for cause, count in omitted_counts.items()
        )
        remarks.append(f"Seen, but not listed: {counts}.")
    return remarks


def _format_range(values: Sequence[float]) -> str:
    """Return "MIN to MAX" for `values`, or one number if they are all equal."""
    minimum, maximum = min(values), max(values)
    return f"{minimum:g}" if minimum == maximum else f"{minimum:g} to {maximum:g}"


def _describe_method_scope(report: MethodReport) -> str:
    """Return, as text, the numbers of starts in `report` and its lengths, cell sizes, χ and energies."""
    clauses = [f"{format_count(report.start_count, 'start')}, {report.converged_count:,} converged"]
    chains = [shape for shape in report.shapes if isinstance(shape, ChainShapeCount)]
    for boundary in dict.fromkeys(chain.boundary for chain in chains):
        lengths = [chain.length for chain in chains if chain.boundary == boundary]
        clauses.append(f"{boundary} L = {_format_range(lengths)}")
    if site_counts := [shape.site_count for shape in report.shapes if isinstance(shape, CellShapeCount)]:
        clauses.append(f"cells of {_format_range(site_counts)} sites")
    if report.shapes:
        clauses.append(f"χ ≤ {max(shape.chi for shape in report.shapes)}")
    if report.energy_range:
        clauses.append(f"E = {_format_range(report.energy_range)}")
    return "; ".join(clauses)


def _describe_momenta(max_periods: Sequence[int]) -> str:
    """Return, as text, the momenta 2πp/q per cell searched, given each probe's largest q."""
    text = f"momenta 2πp/q with q ≤ {min(max_periods)}"
    if min(max_periods) < max(max_periods):
        text += f", and q ≤ {max(max_periods)} in some probes"
    return text


def _compute_exhaustive_width(report: ProbeReport) -> int:
    """Return the largest width up to which every probe of `report` was exhaustive, or 0."""
    exhaustive_widths = [probe.width for probe in report.finished if probe.exhaustive]
    incomplete_widths = [probe.width for probe in report.finished if not probe.exhaustive]
    # A pending quasi-particle probe leaves its width incomplete. Other pending probes are only retries.
    if report.kind is ProbeKind.QUASI_PARTICLES:
        incomplete_widths += report.pending_widths
    return max(
        (width for width in exhaustive_widths if all(width < each for each in incomplete_widths)), default=0
    )


def _iter_probe_coverage_rows(
    kind: ProbeKind, are_walls: bool, reports: Sequence[ProbeReport]
) -> Iterator[CoverageRow]:
    """Yield the coverage rows for `reports`, all of one `kind`, on pairs of bulks if `are_walls`.

    One row is for the bulks that were searched exhaustively up to some width, and one for the other searched
    bulks. If no probe finished, a single row says so.
    """
    search_name, noun = ("domain walls", "pair") if are_walls else (kind.value, "bulk")

    def describe_scope(probes: Sequence[ProbeCoverage], widths: Sequence[int]) -> str:
        clauses = [
            f"on {format_count(len(widths), noun)} of {len(reports)}",
            f"widths up to {_format_range(widths)}",
        ]
        if kind is not ProbeKind.MANIFOLDS:
            clauses.append(_describe_momenta([probe.max_period for probe in probes]))
        clauses.append(f"χ ≤ {max(probe.bond for probe in probes)}")
        return "; ".join(clauses)

    exhaustive_probes, exhaustive_widths = [], []
    other_probes, other_widths = [], []
    for report in reports:
        if width := _compute_exhaustive_width(report):
            exhaustive_probes += [probe for probe in report.finished if probe.width <= width]
            exhaustive_widths.append(width)
        elif report.finished:
            other_probes += report.finished
            other_widths.append(max(probe.width for probe in report.finished))
    if exhaustive_widths:
        yield CoverageRow(
            search_name, describe_scope(exhaustive_probes, exhaustive_widths), is_exhaustive=True
        )
    if other_widths:
        yield CoverageRow(search_name, describe_scope(other_probes, other_widths), is_exhaustive=False)
    if not exhaustive_widths and not other_widths:
        yield CoverageRow(search_name, "not searched within the budget", is_exhaustive=False)


@dataclass(frozen=True)
class Progress:
    """The progress of the search of one model.

    Attributes:
        model: The model's name.
        fraction: The fraction of the budget that is used, from 0 to 1.
        starts: The number of finished random starts.
        states: The number of certified states.
        entry: A state that has just received its verdict, or None.
        filed: A state that has just been stored, or None. It is reported again later, as `entry`.
    """

    model: str
    fraction: float
    starts: int
    states: int
    entry: Entry | None = None
    filed: Entry | None = None


@dataclass(frozen=True)
class Discovery:
    """The result of `discover` or `fit_state`.

    Attributes:
        states: The certified states. Those of each model are grouped by object, with scars first.
        candidates: The states that converged but were not certified.
        starts: The number of random starts.
        seconds: The elapsed time.
        searched: JSON data for each model: its settings, and the starts made with each method and shape.
        reports: The same records as structs.
    """

    states: list[Entry]
    candidates: list[Candidate]
    starts: int
    seconds: float
    searched: list[dict[str, Any]]
    reports: list[SearchReport] = field(default_factory=list, repr=False, compare=False)

    @property
    def objects(self) -> list[list[Entry]]:
        """The states by distinct object: a representative, then its partners, edge variants and members."""
        return group_entries(self.states)

    def summary(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        couplings_by_id = {
            entry_id: couplings
            for report in self.reports
            if report.tuning
            for entry_id, couplings in report.tuning.couplings_by_id.items()
        }
        states = [entry.summary() for entry in self.states]
        for entry, state in zip(self.states, states, strict=True):
            if entry.id in couplings_by_id:
                state["parameters"] = couplings_by_id[entry.id]
        return {
            "states": states,
            "objects": [
                {
                    "id": first.id,
                    "kind": first.kind,
                    "verdict": first.verdict,
                    "folded": [each.id for each in rest],
                }
                for first, *rest in self.objects
            ],
            "warnings": list(dict.fromkeys(text for report in self.reports for text in report.warnings)),
            "candidates": [candidate.summary() for candidate in self.candidates],
            "starts": self.starts,
            "seconds": round(self.seconds, 3),
            "searched": self.searched,
        }

    def _repr_markdown_(self) -> str:
        """Return the counts and the first five objects as Markdown, for a notebook."""
        counts = (
            f"Certified: {len(self.states)}. Candidates: {len(self.candidates)}. Starts: {self.starts:,}."
        )
        groups = self.objects[:_MAX_NOTEBOOK_OBJECTS]
        return "\n\n".join([counts, *(group[0]._repr_markdown_() for group in groups)])
