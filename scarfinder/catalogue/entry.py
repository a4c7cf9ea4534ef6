"""The public `Entry`: a certified state with its evidence, provenance, links and citations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import msgspec

from scarfinder.catalogue.layout import ENTRY_VERSION, StoreLayout
from scarfinder.catalogue.records import Document, convert_value, read_document, to_serialisable
from scarfinder.display import get_renderer
from scarfinder.errors import locate_errors
from scarfinder.files.reading import read_utf8
from scarfinder.model.lengths import Lengths

if TYPE_CHECKING:
    from scarfinder.certify.certificate import Certificate
    from scarfinder.model.claim import Claim

type EntryKind = Literal["manifold", "tower", "family", "quasi-particle", "state"]

KINDS: tuple[EntryKind, ...] = ("manifold", "tower", "family", "quasi-particle", "state")
VERDICTS = ("scar", "ground state", "frozen", "unclear")
CLAIM_SECTIONS = ("head", "cell", "tail")

LITERATURE = "literature"
"""The `found_by` of a state that was added from a claim file."""

NO_READABLE_PROOF = "not written up"
"""The `mechanism` of a state whose certificate verifies, but whose readable proof could not be rendered."""

MISSING_EVIDENCE_PREFIX = "The evidence was not gathered"
"""The start of the reason that is stored when no verdict was computed."""

_MAX_FILE_BYTES = 1 << 28


class StoredRelation(NamedTuple):
    """An equation that the tensors satisfy, as unformatted `text` and as `latex`."""

    text: str
    latex: str


class Relative(NamedTuple):
    """The `id` of an entry that counts as the same state, and the `relation`, such as "boundary partner"."""

    id: str
    relation: str


class EntryProperties(msgspec.Struct, frozen=True):
    """The fields of an entry that are expensive to derive from its certificate. Checkpoints store them.

    Attributes:
        certificate_digest: The hash of the text of the certificate from which the other fields were derived.
        fingerprint: The hash that the id abbreviates.
        mechanism: The simplest argument that proves the claim.
        relations: The text and the LaTeX of each relation among the tensors.
        dimension: A manifold's dimension as a formula in L. None for another kind, or if none was found.
    """

    certificate_digest: str = msgspec.field(name="certificate")
    fingerprint: str
    mechanism: str
    relations: list[tuple[str, str]]
    dimension: str | None


class EntropyPoints(msgspec.Struct, frozen=True):
    """The `energy` and `entropy` of sampled eigenstates, and [energy, entropy] for each `marked` state."""

    energy: list[float]
    entropy: list[float]
    marked: list[list[float]]


@dataclass(frozen=True, repr=False)
class Entry:
    """A certified state, with what is known about it.

    `verdict`, `reasons`, `entanglement_spectrum`, `correlation_length`, `dimension` and `member_of` are
    numerical evidence, and not part of the proof.

    Attributes:
        root: The results directory.
        id: The model's name and a hash of the state and its Hamiltonian.
        boundary: "open" or "ring".
        energy: The exact energy, which may be a formula in L.
        lengths: The chain lengths that the proof covers.
        bond_dimensions: The bond dimensions within the cell.
        excluded: Expressions in the symbols. Nothing is claimed where one of them is zero.
        model: The data of the model file.
        state: The data of the claim file.
        mechanism: The simplest argument that proves the claim.
        relations: Equations among the cell's matrices.
        verdict: "scar", "ground state", "frozen" or "unclear".
        reasons: The sentences that support the verdict.
        entanglement_spectrum: The squared Schmidt values.
        correlation_length: In sites; infinite if correlations do not decay, and None if not computed.
        found_by: The search method, or "literature".
        provenance: The seed and the settings of the search.
        family: A key that entries of one model share if they have the same bulk, or None. It is unrelated to
            the `kind` "family".
        relatives: The entries that count as the same state: its partners and special cases.
        citations: Where the state was published.
        fingerprint: The full hash that the id abbreviates.
        seals: The checksum of each of `files`, and that of the entry's own fields under the key "entry".
        name: A readable alternative to the id.
        known_as: The state's names in the literature.
        dimension: A manifold's dimension as a formula in L. None for another kind, or if none was found.
        member_of: The ids of the entries whose span contains this one.
        version: The format version of the entry's file.
        stored_symbols: The file's list of symbols if it has unused ones, which `state` omits; else empty.
    """

    root: Path
    id: str
    boundary: str
    energy: str
    lengths: Lengths
    bond_dimensions: list[int]
    excluded: tuple[str, ...]
    model: Document
    state: Document
    mechanism: str
    relations: tuple[StoredRelation, ...]
    verdict: str
    reasons: tuple[str, ...]
    entanglement_spectrum: tuple[float, ...]
    correlation_length: float | None
    found_by: str
    provenance: Document
    family: str | None
    relatives: tuple[Relative, ...]
    citations: tuple[str, ...]
    fingerprint: str
    seals: dict[str, str]
    name: str = ""
    known_as: tuple[str, ...] = ()
    dimension: str | None = None
    member_of: tuple[str, ...] = ()
    version: int = ENTRY_VERSION
    stored_symbols: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Entry({self.id!r}, {self.boundary}, E = {self.energy}, {self.verdict})"

    def __hash__(self) -> int:
        return hash(self.id)

    def _repr_markdown_(self) -> str:
        return get_renderer().render_entry_markdown(self)

    @property
    def _layout(self) -> StoreLayout:
        """The layout of the current format if the entry's file exists there, else that of `self.version`.

        A writer may have migrated the files since the entry was read.
        """
        current = StoreLayout(self.root)
        if self.version == ENTRY_VERSION or current.get_entry_path(self.id).is_file():
            return current
        return StoreLayout(self.root, self.version)

    @property
    def path(self) -> Path:
        """The path of the entry's own TOML file."""
        return self._layout.get_entry_path(self.id)

    @property
    def files(self) -> dict[str, Path]:
        """The paths of the associated files, by kind: "certificate", "claim", "model" and "evidence"."""
        return self._layout.get_associated_paths(self.id, self.seals["model"])

    @property
    def claim(self) -> Path:
        """The path of the claim file."""
        return self.files["claim"]

    @property
    def certificate(self) -> Path:
        """The path of the certificate file."""
        return self.files["certificate"]

    @property
    def proof(self) -> Path:
        """The path of the readable proof in Markdown, with the LaTeX beside it.

        Both files are rendered into the user's cache directory if they are absent. That raises InputError if
        the certificate does not verify.
        """
        return get_renderer().write_entry_proof(self)

    @property
    def companions(self) -> dict[str, Path]:
        """The paths of `files`, and of the readable proof as "markdown" and "latex". Renders the proof."""
        proof = self.proof
        return {**self.files, "markdown": proof, "latex": proof.with_suffix(".tex")}

    @property
    def model_name(self) -> str:
        """The name of the model."""
        return self.model.get("name", "model")

    @property
    def symbols(self) -> list[str]:
        """The claim's free symbols, including any model parameters that are symbolic."""
        return self.state.get("symbols", [])

    @property
    def symbolic_parameters(self) -> set[str]:
        """The model parameters that are among the claim's `symbols`, and so have no fixed value."""
        return set(self.symbols) & set(self.model.get("parameters", {}))

    @property
    def parameters(self) -> dict[str, str]:
        """The values of the model parameters that the claim fixes."""
        parameters = self.model.get("parameters", {})
        return {name: str(value) for name, value in parameters.items() if name not in self.symbols}

    @property
    def tower(self) -> dict[str, str] | None:
        """A tower's `symbol` and `spacing`, or None."""
        return self.state.get("tower")

    @property
    def momentum(self) -> str | None:
        """The exact momentum of a sum over translations, or None."""
        return str(self.state["momentum"]) if "momentum" in self.state else None

    @property
    def kind(self) -> EntryKind:
        """The first of these that applies.

        "manifold" if a tensor has choices; "tower"; "family" if a free symbol is not a model parameter;
        "quasi-particle" if the claim has a momentum; otherwise "state".
        """
        tensors = (tensor for section in CLAIM_SECTIONS for tensor in self.state.get(section, []))
        if any("choices" in tensor for tensor in tensors):
            return "manifold"
        if self.tower:
            return "tower"
        if set(self.symbols) - self.symbolic_parameters:
            return "family"
        return "state" if self.momentum is None else "quasi-particle"

    @property
    def has_evidence(self) -> bool:
        """Whether the verdict was computed."""
        return not any(reason.startswith(MISSING_EVIDENCE_PREFIX) for reason in self.reasons)

    @property
    def stored_state(self) -> Document:
        """The `state` as it is stored in the file, including any unused symbols."""
        return {**self.state, "symbols": list(self.stored_symbols)} if self.stored_symbols else self.state

    def merge_metadata(
        self,
        *,
        citations: Iterable[str] = (),
        known_as: Iterable[str] = (),
        relatives: Iterable[Relative] = (),
        member_of: Iterable[str] = (),
    ) -> Entry:
        """Return a copy in which `citations`, `known_as`, `relatives` and `member_of` extend those fields.

        Duplicates are dropped, and the last two fields are sorted. No file is written.
        """
        return replace(
            self,
            citations=tuple(dict.fromkeys((*self.citations, *citations))),
            known_as=tuple(dict.fromkeys((*self.known_as, *known_as))),
            relatives=tuple(sorted({*self.relatives, *relatives})),
            member_of=tuple(sorted({*self.member_of, *member_of})),
        )

    def read(self, companion: str) -> str:
        """Return the text of one of the entry's files. Raises InputError if it cannot be read.

        Args:
            companion: "certificate", "claim", "model" or "evidence"; or "markdown" or "latex" for the
                readable proof, which is rendered if it is not cached.
        """
        files = self.files
        path = files[companion] if companion in files else self.companions[companion]
        return read_utf8(path, _MAX_FILE_BYTES)

    # The next two annotations are strings so that `inspect.signature` works without importing SymPy.

    def load_claim(self) -> "Claim":  # noqa: UP037
        """Parse and return the claim that the entry certifies, without verifying it."""
        from scarfinder.model.io import load_stored_claim

        # The reader of claim files rejects an unused symbol, and that of certificates drops it.
        return self.load_certificate().claim if self.stored_symbols else load_stored_claim(self.claim)

    def load_certificate(self) -> "Certificate":  # noqa: UP037
        """Return the certificate, without verifying it."""
        from scarfinder.certify.certificate import Certificate

        return Certificate.load(self.certificate)

    def load_evidence(self) -> Document:
        """Return the content of the evidence file: the verdict's data and the entropy plot's points.

        Raises InputError if the file is missing or corrupt.
        """
        path = self.files["evidence"]
        evidence = read_document(path)
        if evidence.get("plot"):
            with locate_errors(path):
                convert_value(evidence["plot"], EntropyPoints, "plot")
        return evidence

    def description(self) -> Document:
        """Return the JSON object of `summary` without its four paths. No proof is rendered."""
        return {
            "id": self.id,
            "name": self.name,
            "known_as": list(self.known_as),
            "model": self.model_name,
            "kind": self.kind,
            "parameters": self.parameters,
            "verdict": self.verdict,
            "energy": self.energy,
            "boundary": self.boundary,
            "lengths": {"first": self.lengths.first, "step": self.lengths.step},
            "bond_dimensions": self.bond_dimensions,
            "symbols": self.symbols,
            "tower": self.tower,
            "momentum": self.momentum,
            "dimension": self.dimension,
            "member_of": list(self.member_of),
            "mechanism": self.mechanism,
            "found_by": self.found_by,
            "relatives": [relative._asdict() for relative in self.relatives],
            "citations": list(self.citations),
        }

    def summary(self, proof: Path | None = None) -> Document:
        """Return the object that `catalogue list --json` prints: the `description` and four paths.

        Args:
            proof: The path to report for the readable proof. If it is None, `self.proof` is rendered and
                used.
        """
        return {
            **self.description(),
            "entry": str(self.path),
            "claim": str(self.claim),
            "certificate": str(self.certificate),
            "proof": str(proof or self.proof),
        }

    def details(self) -> Document:
        """Return the `summary`, extended for `catalogue show --json`. Renders the readable proof.

        The added keys are excluded, model_data, state, relations, reasons, entanglement_spectrum,
        correlation_length (None if infinite or not computed) and provenance.
        """
        is_finite = self.correlation_length is not None and math.isfinite(self.correlation_length)
        return {
            **self.summary(),
            "excluded": list(self.excluded),
            "model_data": to_serialisable(self.model),
            "state": to_serialisable(self.state),
            "relations": [relation.text for relation in self.relations],
            "reasons": list(self.reasons),
            "entanglement_spectrum": list(self.entanglement_spectrum),
            "correlation_length": self.correlation_length if is_finite else None,
            "provenance": to_serialisable(self.provenance),
        }
