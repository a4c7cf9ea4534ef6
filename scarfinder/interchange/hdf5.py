"""Reading HDF5 files as data only: no code that they name is run, and no linked file is opened."""

import io
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.validation import EntryBudget

_MAX_GROUPS = 20_000


def _decode_if_bytes(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Hdf5Node:
    """An HDF5 group or dataset `item`. All nodes of a file share one `budget` of array entries."""

    def __init__(self, item: Any, budget: EntryBudget | None = None) -> None:
        self.item = item
        self.budget = budget or EntryBudget()

    @property
    def name(self) -> str:
        """The path of the node within its file, without the leading slash."""
        return str(self.item.name).lstrip("/")

    def list_keys(self) -> list[str]:
        """Return the names of a group's children, or an empty list for a dataset."""
        return list(self.item) if hasattr(self.item, "keys") else []

    def has_hard_link(self, key: str) -> bool:
        """Return whether the child `key` exists and is neither a soft nor an external link."""
        return isinstance(self.item.get(key, getlink=True), import_optional("h5py", "itensor").HardLink)

    def __getitem__(self, key: str) -> Hdf5Node:
        if not self.has_hard_link(key):
            raise InputError(f"{quote_value(key)} is missing, or is a link", place=quote_value(self.name))
        return Hdf5Node(self.item[key], self.budget)

    def get_attribute(self, key: str) -> Any:
        """Return the HDF5 attribute `key`, with bytes decoded, or None."""
        return _decode_if_bytes(self.item.attrs.get(key))

    def read_value(self) -> Any:
        """Return the contents of this dataset, with bytes decoded, and deduct its size from `budget`.

        Raises InputError if the data are stored in another file, or exceed the budget.
        """
        if self.item.external or self.item.is_virtual:
            raise InputError("its data lie in another file", place=quote_value(self.name))
        self.budget.reserve_entries(self.item.size * max(1, self.item.dtype.itemsize // 16))
        return _decode_if_bytes(self.item[()])

    def allocate_zeros(self, shape: list[int], dtype: Any) -> np.ndarray:
        """Return a zero array of `shape` and `dtype`, after deducting its size from the budget."""
        self.budget.reserve_entries(int(np.prod(shape, dtype=object)))
        return np.zeros(shape, dtype)


def iter_matching_nodes(file: Any, predicate: Callable[[Hdf5Node], bool]) -> Iterator[tuple[Hdf5Node, int]]:
    """Yield (node, depth) for each group or dataset of `file` that satisfies `predicate`, breadth first.

    The search enters neither a matching node nor a TeNPy tensor network. It visits each node once, follows
    only hard links, and stops after `_MAX_GROUPS` nodes.
    """
    queue, seen = deque([(Hdf5Node(file), 0)]), {file.id}
    while queue and len(seen) < _MAX_GROUPS:
        node, depth = queue.popleft()
        if predicate(node):
            yield node, depth
        elif not str(node.get_attribute("module")).startswith(("tenpy.networks", "tenpy.linalg")):
            for child in (node[key] for key in node.list_keys() if node.has_hard_link(key)):
                if child.item.id not in seen:
                    seen.add(child.item.id)
                    queue.append((child, depth + 1))


def find_group(
    file: Any, predicate: Callable[[Hdf5Node], bool], description: str, name: str | None
) -> Hdf5Node:
    """Return the group of `file` that satisfies `predicate` and is called `name`, or the shallowest if None.

    Raises:
        InputError: If there is no such group, or several at the least depth. The message calls the kind of
            group `description`.
    """
    matches = {node.name: (node, depth) for node, depth in iter_matching_nodes(file, predicate)}
    if not matches:
        raise InputError(f"the file contains no {description}")
    min_depth = min(depth for _, depth in matches.values())
    names = (
        [key for key, (_, depth) in matches.items() if depth == min_depth]
        if name is None
        else [name.strip("/")]
    )
    if len(names) > 1 or names[0] not in matches:
        raise InputError(f"choose by --name among {', '.join(map(quote_value, list(matches)[:20]))}")
    return matches[names[0]][0]


def encode_hdf5(write_contents: Callable[[Any], None]) -> bytes:
    """Return the bytes of an in-memory HDF5 file that `write_contents` has filled."""
    buffer = io.BytesIO()
    with import_optional("h5py", "itensor").File(buffer, "w") as file:
        write_contents(file)
    return buffer.getvalue()
