"""Group the entries that count as one state, and sort the groups by model and by `get_priority_key`.

*Relatives* are boundary partners, symmetry partners and special cases of one state. A connected component
of relatives that lies in the span of a manifold, tower or family joins that entry's group. It joins only
one, so two towers on the same vacuum remain two groups. The first entry of a group is its *leading entry*.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from scarfinder.catalogue.entry import KINDS, VERDICTS, Entry, Relative
from scarfinder.catalogue.records import Document
from scarfinder.files.paths import slugify

SAME_BULK = "same bulk"
RENAMED_MODEL = "same state and Hamiltonian, under another name"


@dataclass(frozen=True)
class ModelRecord:
    """The entries, sources and searches of the models of one name, whatever their parameters.

    Attributes:
        name: The model's name.
        slug: The name as it appears in ids.
        model: The data of the model file of the first group's leading entry.
        sources: The citations of the model and of its states.
        searched: The record of each run that searched it.
        groups: Its groups of entries, in the order of `get_priority_key`.
    """

    name: str
    slug: str
    model: Document
    sources: tuple[str, ...]
    searched: list[Document]
    groups: list[list[Entry]]

    def summary(self) -> Document:
        """Return the object that `--json` prints. `states` has the id of each group's leading entry."""
        return {
            "name": self.name,
            "description": self.model.get("description", ""),
            "sources": list(self.sources),
            "states": [group[0].id for group in self.groups],
            "scars": sum(group[0].verdict == "scar" for group in self.groups),
            "entries": sum(map(len, self.groups)),
            "searched": self.searched,
        }


def collect_relatives(entries: Iterable[Entry]) -> dict[str, list[Relative]]:
    """Return the sorted relatives of each of `entries` among the others, by id.

    They are the stored links in both directions, the entries with the same fingerprint under another model
    name, and those of the same model with the same `family` key.
    """
    entries = list(entries)
    relatives: dict[str, set[Relative]] = {entry.id: set() for entry in entries}
    ids_by_shared_key: dict[tuple[str, str], list[str]] = defaultdict(list)
    for entry in entries:
        for other_id, relation in entry.relatives:
            if other_id in relatives:
                relatives[entry.id].add(Relative(other_id, relation))
                relatives[other_id].add(Relative(entry.id, relation))
        ids_by_shared_key[RENAMED_MODEL, entry.fingerprint].append(entry.id)
        if entry.family is not None:
            bulk_key = json.dumps([entry.family, entry.model], sort_keys=True, default=str)
            ids_by_shared_key[SAME_BULK, bulk_key].append(entry.id)
    for (relation, _), ids in ids_by_shared_key.items():
        for entry_id in ids:
            linked_ids = {entry_id, *(relative.id for relative in relatives[entry_id])}
            relatives[entry_id].update(Relative(other, relation) for other in ids if other not in linked_ids)
    return {entry_id: sorted(links) for entry_id, links in relatives.items()}


def group_entries(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Partition `entries` into groups that each count as one state, sorted by model and then by priority.

    A group lists its leading entry, that entry's relatives, and then the members of its span.
    """
    entry_by_id = {entry.id: entry for entry in entries}
    components = _find_relative_components(entry_by_id)
    component_index = {entry.id: index for index, component in enumerate(components) for entry in component}
    parent_index: dict[int, int] = {}  # from a component to the one whose span contains it

    def find_root(index: int) -> int:
        """Return the index of the outermost component that contains component `index`, or else `index`."""
        while index in parent_index:
            index = parent_index[index]
        return index

    for index, component in enumerate(components):
        # Only entries of the leading kind count: a tower is not contained in whatever contains its vacuum.
        leading_entries = [entry for entry in component if entry.kind == component[0].kind]
        container_ids = {container_id for entry in leading_entries for container_id in entry.member_of}
        containers = [
            entry_by_id[container_id]
            for container_id in container_ids
            if container_id in entry_by_id and find_root(component_index[container_id]) != index
        ]
        if containers:
            parent_index[index] = component_index[min(containers, key=get_priority_key).id]
    groups = {
        index: list(component) for index, component in enumerate(components) if index not in parent_index
    }
    for index in parent_index:
        groups[find_root(index)] += components[index]
    return sorted(groups.values(), key=lambda group: (_get_model_key(group[0]), get_priority_key(group[0])))


def _find_relative_components(entry_by_id: Mapping[str, Entry]) -> list[list[Entry]]:
    """Return the connected components of the graph of relatives, sorted by `get_priority_key`.

    Within a component, an entry that lies in the span of another comes after the entries that do not.
    """
    import networkx as nx

    relatives = collect_relatives(entry_by_id.values())
    graph = nx.Graph({entry_id: [link.id for link in links] for entry_id, links in relatives.items()})
    components = []
    for ids in nx.connected_components(graph):
        component = [entry_by_id[entry_id] for entry_id in ids]
        component.sort(key=lambda entry: (not ids.isdisjoint(entry.member_of), get_priority_key(entry)))
        components.append(component)
    return sorted(components, key=lambda component: get_priority_key(component[0]))


def get_natural_sort_key(text: str) -> list[str | int]:
    """Return a sort key that compares runs of digits as numbers, so that clock4 precedes clock10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]{1,9})", text))]


def _get_model_key(entry: Entry) -> list[str | int]:
    """Return a sort key for the name and the parameter values of the entry's model."""
    return get_natural_sort_key(f"{entry.model_name.casefold()}\0{sorted(entry.parameters.items())}")


def get_priority_key(entry: Entry) -> tuple[int | str, ...]:
    """Return the sort key that orders entries for display. A smaller key comes first.

    The criteria are, in order: the verdict, scars first; entangled before product states; the kind, in the
    order of KINDS; more symbols; a name in the literature; and a smaller bond dimension. Further ones break
    ties.
    """
    verdict_rank = VERDICTS.index(entry.verdict) if entry.verdict in VERDICTS else len(VERDICTS)
    is_product = max(entry.bond_dimensions) == 1 and entry.kind in ("family", "state")
    generality = (is_product, KINDS.index(entry.kind), -len(entry.symbols), not entry.known_as)
    edge_tensor_count = len(entry.state.get("head", [])) + len(entry.state.get("tail", []))
    simplicity = (min(entry.bond_dimensions), entry.lengths.step, edge_tensor_count, len(entry.energy))
    return (verdict_rank, *generality, *simplicity, entry.boundary != "ring", not entry.citations, entry.id)


def build_model_records(
    groups: Sequence[Sequence[Entry]], sources: Mapping[str, Sequence[str]], searches: Sequence[Document]
) -> list[ModelRecord]:
    """Return a record for each model that has an entry in `groups`.

    Args:
        groups: The groups of entries. One that spans two names of a Hamiltonian is split between them.
        sources: The citations of each model, by name.
        searches: The search records of all models.
    """
    groups_by_slug: dict[str, list[list[Entry]]] = defaultdict(list)
    for group in groups:
        for slug in dict.fromkeys(slugify(entry.model_name) for entry in group):
            groups_by_slug[slug].append([entry for entry in group if slugify(entry.model_name) == slug])
    records = []
    for slug, model_groups in groups_by_slug.items():
        model_groups.sort(key=lambda group: get_priority_key(group[0]))
        citations = [text for name, texts in sources.items() if slugify(name) == slug for text in texts]
        citations += [text for group in model_groups for entry in group for text in entry.citations]
        leading_entry = model_groups[0][0]
        record = ModelRecord(
            name=leading_entry.model_name,
            slug=slug,
            model=leading_entry.model,
            sources=tuple(dict.fromkeys(citations)),
            searched=[search for search in searches if slugify(search["model"]) == slug],
            groups=model_groups,
        )
        records.append(record)
    return records
