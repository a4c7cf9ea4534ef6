"""The checkpoint of one state, finished or not: a NumPy archive of its tensors and a JSON header.

It is a file, or the same bytes in transit to or from a worker that has no access to the file.
"""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from scarfinder.dynamics.convergence import SweepRecord
from scarfinder.dynamics.symmetries import Momentum
from scarfinder.errors import InputError, check_version, locate_errors
from scarfinder.tensors.mps import MPS

FORMAT, VERSION = "scarfinder-tower-state", 2
_READ_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    zipfile.BadZipFile,
    msgspec.ValidationError,
)


class CorruptCheckpointError(InputError):
    """A checkpoint is missing or cannot be read, so its state has to be computed again."""


@dataclass(frozen=True)
class CheckpointRecord:
    """All of a checkpoint but its tensors. The field names are the keys of the stored header.

    Attributes:
        history: The measurements of the starting state and after each sweep.
        start_variance: The variance of the starting state, before any truncation.
        entropy: The half-chain entropy in nats, or None unless the record is final.
        leakage: The weight outside the constraint, or None unless the record is final.
        momentum: The momentum that a penalty term enforces or enforced earlier, or None.
        penalised: Whether that penalty still applies.
    """

    history: tuple[SweepRecord, ...]
    start_variance: float
    entropy: float | None = None
    leakage: float | None = None
    momentum: Momentum | None = None
    penalised: bool = False

    @property
    def is_final(self) -> bool:
        """Whether the sweeps stopped at this record, by convergence, a stall or a timeout."""
        return self.entropy is not None

    def rescale_energies(self, factor: float, origin: float = 0.0) -> Self:
        """Return the record with each energy e replaced by origin + factor e, and the variances to match."""
        history = tuple(
            replace(sweep, energy=origin + factor * sweep.energy, variance=factor**2 * sweep.variance)
            for sweep in self.history
        )
        return replace(self, history=history, start_variance=factor**2 * self.start_variance)


def serialise_checkpoint(record: CheckpointRecord, tensors: Sequence[np.ndarray]) -> bytes:
    """Return the archive of `record` and of the state's (left, level, right) `tensors`."""
    header = {"format": FORMAT, "version": VERSION, "sites": len(tensors), **asdict(record)}
    arrays = {f"site{site}": tensor for site, tensor in enumerate(tensors)}
    archive = io.BytesIO()
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(archive, record=header_bytes, allow_pickle=False, **arrays)
    return archive.getvalue()


def load_record(path: Path) -> tuple[CheckpointRecord, int]:
    """Return the record in the checkpoint at `path`, without migrating it, and its format version.

    Raises:
        CorruptCheckpointError: The file is missing or unreadable.
        InputError: Its format version is not supported.
    """
    with _open_archive(path) as (header, _):
        return msgspec.convert(header, CheckpointRecord), header["version"]


def load_state(source: Path | bytes) -> MPS:
    """Return the MPS in the checkpoint `source`, a path or its bytes.

    Raises:
        CorruptCheckpointError: `source` is unreadable.
    """
    with _open_archive(source) as (header, arrays):
        return MPS(tuple(arrays[f"site{site}"] for site in range(header["sites"])))


@contextmanager
def _open_archive(source: Path | bytes) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """Yield the parsed header and the arrays. A failure to read either raises CorruptCheckpointError."""
    path = source if isinstance(source, Path) else None
    try:
        with (
            io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as stream,
            np.load(stream, allow_pickle=False) as arrays,
            locate_errors(path),
        ):
            header = json.loads(arrays["record"].tobytes())
            check_version(header, VERSION)
            yield header, arrays
    except InputError:
        raise
    except _READ_ERRORS as error:
        raise CorruptCheckpointError("this checkpoint is missing or corrupt", path) from error
