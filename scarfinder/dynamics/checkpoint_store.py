"""The checkpoints of one tower in a results directory: its levels, and one file for each state.

A level is an energy level of the tower, and its shift is the energy that its sweeps start towards. Energies
are reduced: (E - centre) / unit, as `TowerProblem` defines them.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from scarfinder.dynamics.checkpoint import CheckpointRecord, load_record
from scarfinder.dynamics.levels import SpectralWeight, TowerLevel, TowerPlan, create_numbered_levels
from scarfinder.dynamics.migration import format_legacy_shift_name, load_legacy_levels, upgrade_record
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.setup import TowerSetup
from scarfinder.files.paths import PathLike
from scarfinder.runtime.journal import Journal

# Where the shifts come from: the forward scattering approximation, two shorter chains, or the user.
type ShiftSource = Literal["fsa", "shorter", "given"]

_PLAN_KEY = "spectrum"


class CheckpointStore:
    """The directory of checkpoints that belongs to a problem and a source of shifts.

    Attributes:
        levels: The tower's levels. For "fsa" it is empty until a plan has been recorded.
        other_levels: The exact levels outside the tower that overlap the initial state.
        needs_spectrum: Whether `plan_tower` must still run to find `other_levels` by exact diagonalisation.
    """

    def __init__(
        self,
        problem: TowerProblem,
        setup: TowerSetup,
        shift_source: ShiftSource,
        shifts: Sequence[float],
        results_directory: PathLike,
    ) -> None:
        """Open or create the checkpoint directory, and load the levels if they are known.

        Args:
            problem: The chain and the initial state. With `shift_source`, it determines the directory's name.
            setup: Says whether checkpoints of version 1 may be resumed, and whether the chain may be
                diagonalised.
            shift_source: "fsa" (forward scattering approximation), "shorter" (extrapolated from two shorter
                chains) or "given" (by the user).
            shifts: The reduced target energies. Empty for "fsa".
            results_directory: The parent of the directory `checkpoints`.
        """
        settings: dict[str, object] = {
            "command": "tower",
            "model": problem.model.key,
            "length": problem.length,
            "boundary": problem.boundary,
            "initial": [problem.initial.real.tolist(), problem.initial.imag.tolist()],
            "shifts": shift_source,
        }
        if not setup.is_version_1_reliable:  # a directory that version 1 never wrote to
            settings["from_version"] = 2
        self._problem, self._shift_source = problem, shift_source
        self._journal = Journal(Path(results_directory) / "checkpoints", settings)
        self.other_levels: list[SpectralWeight] = []
        self.needs_spectrum = (
            shift_source == "fsa" and setup.may_diagonalise and _PLAN_KEY not in self._journal
        )
        if shift_source == "given":
            self.levels = [TowerLevel(f"reduced-shift{shift:.12g}", shift, shift) for shift in shifts]
        elif _PLAN_KEY in self._journal:
            levels, other_levels = self._journal[_PLAN_KEY]
            self.levels = [TowerLevel(*level) for level in levels]
            self.other_levels = [SpectralWeight(*level) for level in other_levels]
        else:
            self.levels = load_legacy_levels(self._journal, problem) or create_numbered_levels(shifts)

    def record_plan(self, plan: TowerPlan) -> None:
        """Set `levels` and `other_levels` from `plan`.

        They are also written to disk, unless a plan is stored already.
        """
        self.levels = plan.levels
        self.other_levels = plan.other_levels
        self.needs_spectrum = False
        if _PLAN_KEY not in self._journal:
            self._journal.record(_PLAN_KEY, (plan.levels, plan.other_levels))

    def get_path(self, level: TowerLevel, chi: int) -> Path:
        """Return the file to which a run with the largest bond dimension `chi` writes `level`."""
        return self._journal.path / f"{level.name}-chi{chi}.npz"

    def list_checkpoints(self, level: TowerLevel, chi: int) -> list[Path]:
        """Return the checkpoint files of `level` from runs with a bond dimension of at most `chi`.

        They are sorted by bond dimension, largest first.
        """
        names = [level.name]
        if self._shift_source == "given":
            names.append(format_legacy_shift_name(level.shift, self._problem))
        checkpoints = []
        for name in names:
            for path in self._journal.path.glob(f"{name}-chi*.npz"):
                stored_chi = path.stem.removeprefix(f"{name}-chi")
                if stored_chi.isdecimal() and int(stored_chi) <= chi:
                    checkpoints.append((int(stored_chi), path))
        return [path for _, path in sorted(checkpoints, key=lambda checkpoint: -checkpoint[0])]

    def load_record(self, path: Path) -> CheckpointRecord:
        """Return the record of the checkpoint at `path`, migrated to the latest format, in reduced energies.

        Raises:
            CorruptCheckpointError: The file is missing or unreadable.
        """
        return upgrade_record(*load_record(path), self._problem)
