"""Reading the tower checkpoints of earlier releases.

Format version 1 has its energies in units of the largest matrix element of H, diagonal ones included. Both
versions 1 and 2 named the checkpoint of a given shift in that unit. Their journals list the levels under the
keys "shifts" (version 1) and "levels" (version 2), without the exact levels outside the tower.

A reduced energy is (E - centre) / unit, as `TowerProblem` defines it.
"""

from scarfinder.dynamics.blockade import find_blockaded_problem
from scarfinder.dynamics.checkpoint import CheckpointRecord
from scarfinder.dynamics.levels import TowerLevel, create_numbered_levels
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.runtime.journal import Journal
from scarfinder.tensors.numeric import compute_energy_scale

# Version 1 is unreliable if its unit is this many reduced units, or under a blockade by interaction.
_MAX_UNIT_RATIO = 100.0
_MIN_BLOCKADE_UNIT_RATIO = 2.0


def is_version_1_reliable(problem: TowerProblem) -> bool:
    """Return whether checkpoints of format version 1 can be resumed for `problem`.

    They cannot if that version's energy unit is far larger than the hopping, or an interaction enforces a
    blockade.
    """
    ratio = _compute_version_1_unit(problem)
    if ratio <= _MIN_BLOCKADE_UNIT_RATIO:
        return True
    return ratio <= _MAX_UNIT_RATIO and find_blockaded_problem(problem) is None


def upgrade_record(record: CheckpointRecord, version: int, problem: TowerProblem) -> CheckpointRecord:
    """Return `record`, stored in format `version`, with reduced energies."""
    return record.rescale_energies(_compute_version_1_unit(problem)) if version == 1 else record


def format_legacy_shift_name(shift: float, problem: TowerProblem) -> str:
    """Return the name that earlier releases gave to the checkpoints of the given reduced `shift`."""
    return f"shift{shift / _compute_version_1_unit(problem):.12g}"


def load_legacy_levels(journal: Journal, problem: TowerProblem) -> list[TowerLevel]:
    """Return the levels in `journal` under the keys of earlier releases, in reduced energies.

    The list is empty if there are none.
    """
    if "levels" in journal:
        return [
            TowerLevel(name, shift, energy, is_added=name.startswith("level"))
            for name, shift, energy in journal["levels"]
        ]
    if "shifts" in journal:
        unit = _compute_version_1_unit(problem)
        return create_numbered_levels([unit * shift for shift in journal["shifts"]])
    return []


def _compute_version_1_unit(problem: TowerProblem) -> float:
    """Return the energy unit of version 1, in reduced units."""
    return compute_energy_scale(problem.model) / problem.unit
