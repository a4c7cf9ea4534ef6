"""Solving the local identity (H - E on a window) = B A - A B for the tensors B, called the current.

B is defined on each subwindow: a window without its last tensor. For a row vector x, the identity gives
(x A^s) B from x B, so B follows on all the rows that are reached from one where it is known. On an open chain
that is the left boundary vector, where B = 0. On a ring, B = K + G A...A for a particular solution K and a
matrix G on the bond, so a starting row has only χ unknowns.
"""

from collections import defaultdict
from collections.abc import Iterator

from scarfinder.certify.prover.chain import ExactChain, contract_tensors
from scarfinder.certify.prover.encoding import (
    DirectWitness,
    EigenstateWitness,
    TelescopingWitness,
    encode_numbers,
)
from scarfinder.certify.prover.momentum import solve_summed_current
from scarfinder.certify.prover.windows import Window, Windows, WindowTooLargeError
from scarfinder.certify.theorem import encode_word, get_placement, list_terms
from scarfinder.exact.linear import ONE, Echelon, Vector, add_scaled, sum_by_key
from scarfinder.model.operators import Word

# The image x B of a row x is a tensor whose row index says what multiplies it. The part under _KNOWN is
# known. The part under the index u of an unknown is a row vector, to be multiplied by u and by the product
# of the subwindow's tensors.
_KNOWN = -1


class _CurrentSolver:
    """Propagates x B from row to row through `windows`, and collects linear equations for the unknowns."""

    def __init__(self, windows: Windows) -> None:
        self.windows = windows
        self._windows_by_subwindow: dict[Window, list[Window]] = defaultdict(list)
        for window in windows.all:
            self._windows_by_subwindow[window[: windows.size - 1]].append(window)
        # For each subwindow, the rows x that have been reached, each augmented by its image x B.
        self._reached_rows = {subwindow: Echelon() for subwindow in self._windows_by_subwindow}
        self._equations = Echelon()
        self._unknown_count = 0

    def _is_underdetermined(self) -> bool:
        """Return whether the equations so far leave more than one unknown free."""
        # Adding a multiple of the identity to G changes nothing, so one unknown always stays free.
        return len(self._equations) < self._unknown_count - 1

    def _advance_row(self, window: Window, row: Vector, image: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Given x = `row` and x B = `image`, yield (x A^s, x A^s B) for each word s of A = `window[0]`."""
        windows = self.windows
        windows.chain.deadline.check()
        first_tensor = windows.get_tensor(window, 0)
        # x A B = x B A - x (local residual)
        known_part = {key: value for key, value in image.items() if key[0] == _KNOWN}
        if len(window) == windows.size:
            known_part = contract_tensors(known_part, windows.get_tensor(window, -1).entries)
        row_tensor = {(_KNOWN, (), bond): value for bond, value in row.items()}
        add_scaled(known_part, -ONE, contract_tensors(row_tensor, windows.compute_local_residual(window)))
        next_images: dict[Word, Vector] = {word: {} for word in first_tensor.matrices}
        cut = first_tensor.site_count
        for (_, word, column), value in known_part.items():
            next_images.setdefault(word[:cut], {})[_KNOWN, word[cut:], column] = value
        # The row itself and the unknowns' row vectors are all multiplied by A^s, as one matrix.
        stacked_rows = {
            (unknown, bond): value for (unknown, _, bond), value in image.items() if unknown != _KNOWN
        }
        stacked_rows |= {(_KNOWN, bond): value for bond, value in row.items()}
        for word, next_image in next_images.items():
            next_row = {}
            for (unknown, bond), value in first_tensor.multiply_word(stacked_rows, word).items():
                if unknown == _KNOWN:
                    next_row[bond] = value
                else:
                    next_image[unknown, (), bond] = value
            yield next_row, next_image

    def _propagate_row(self, subwindow: Window, row: Vector, image: Vector) -> None:
        """Record that `row` times B on `subwindow` is `image`, and propagate that to every reachable row."""
        queue = [(subwindow, row, image)]
        for subwindow, row, image in queue:  # `queue` grows during the loop
            is_underdetermined = self._is_underdetermined()
            reached_rows = self._reached_rows[subwindow]
            if len(reached_rows) == self.windows.get_tensor(subwindow, 0).rows and not is_underdetermined:
                continue
            new_row, new_image = reached_rows.add(row, image)
            if not new_row:
                if is_underdetermined:
                    self._add_equations(subwindow, new_image)
                continue
            for window in self._windows_by_subwindow[subwindow]:
                if len(window) > 1:
                    queue += [
                        (window[1:], *result) for result in self._advance_row(window, new_row, new_image)
                    ]

    def _add_equations(self, subwindow: Window, image: Vector) -> None:
        """Add the equations `image` = 0 for the unknowns; `image` is that of a zero row on `subwindow`."""
        unknown_part = {key: value for key, value in image.items() if key[0] != _KNOWN}
        coefficients = contract_tensors(unknown_part, self.windows.compute_product(subwindow))
        equations: dict[tuple[Word, int], Vector] = defaultdict(dict)
        for (unknown, word, column), value in coefficients.items():
            equations[word, column][unknown] = value
        for (word, column), equation in equations.items():
            if self._is_underdetermined():
                right_side = sum_by_key([(0, -image.get((_KNOWN, word, column), 0))])
                self._equations.add(equation, right_side)

    def _find_particular_solution(self, subwindow: Window) -> dict[int, Vector]:
        """Return {row index: that row of K} on `subwindow`, by advancing B = 0 across one subwindow."""
        windows = self.windows
        path = [next(window for window in windows.all if window[1:] == subwindow)]
        while len(path) < windows.size - 1:
            path.insert(0, next(window for window in windows.all if window[1:] == path[0][:-1]))
        images: dict[int, Vector] = {}
        for window in path:
            first_tensor = windows.get_tensor(window, 0)
            reached_rows = Echelon()
            for index in range(first_tensor.rows):
                for row, image in self._advance_row(window, {index: ONE}, images.get(index, {})):
                    if row and len(reached_rows) < first_tensor.columns:
                        reached_rows.add(row, image)
            images = reached_rows.solve()
        return images

    def _propagate_all_rows(self) -> None:
        """Propagate from the left boundary vector, or on a ring from each row that is not yet reached."""
        for subwindow, reached_rows in self._reached_rows.items():
            first_tensor = self.windows.get_tensor(subwindow, 0)
            chi = first_tensor.rows
            if first_tensor.name == "left":
                self._propagate_row(subwindow, {0: ONE}, {})
            elif self.windows.chain.is_ring and len(reached_rows) < chi:
                particular_solution = self._find_particular_solution(subwindow)
                for index in range(chi):
                    remainder, _ = reached_rows.reduce({index: ONE})
                    if remainder:
                        unknowns = {(self._unknown_count + column, (), column): ONE for column in range(chi)}
                        self._unknown_count += chi
                        self._propagate_row(
                            subwindow, {index: ONE}, particular_solution.get(index, {}) | unknowns
                        )

    def solve(self) -> dict[Window, Vector]:
        """Return {subwindow: B}. It solves the local identity if anything does, but is not checked."""
        self._propagate_all_rows()
        unknown_values = {unknown: value[0] for unknown, value in self._equations.solve().items() if value}
        currents = {}
        for subwindow, reached_rows in self._reached_rows.items():
            known_part = {}
            gauge_entries = []
            for row, image in reached_rows.solve().items():
                for (unknown, word, column), value in image.items():
                    if unknown == _KNOWN:
                        known_part[row, word, column] = value
                    elif unknown in unknown_values:
                        gauge_entries.append(((row, (), column), value * unknown_values[unknown]))
            currents[subwindow] = contract_tensors(
                sum_by_key(gauge_entries), self.windows.compute_product(subwindow)
            )
            add_scaled(currents[subwindow], ONE, known_part)
        return currents


def _is_identity_satisfied(windows: Windows, currents: dict[Window, Vector], window: Window) -> bool:
    """Return whether local residual - B A + A B is zero on the allowed words of `window`, one of `windows`.

    `currents` has B for each subwindow.
    """
    windows.chain.deadline.check()
    difference = contract_tensors(windows.get_tensor(window, 0).entries, currents.get(window[1:], {}))
    b_a = currents[window[: windows.size - 1]]
    if len(window) == windows.size:
        b_a = contract_tensors(b_a, windows.get_tensor(window, -1).entries)
    add_scaled(difference, -ONE, b_a)
    add_scaled(difference, ONE, windows.compute_local_residual(window))
    return not any(windows.is_allowed(word) for _, word, _ in difference)


def solve_current(windows: Windows) -> dict[Window, Vector] | None:
    """Solve the local identity on `windows` for the current B.

    Returns:
        {window[:-1]: B as {(row, word, column): value}}, or None if no solution is found. None too if a
        window's product violates the constraint, or is not annihilated by a disorder term.

    Raises:
        WindowTooLargeError: A product or the system of equations exceeds its size limit.
    """
    chain = windows.chain
    unrepeated_tensors = chain.head + chain.tail
    if chain.energy_constant and not unrepeated_tensors:
        return None
    if not windows.is_constraint_satisfied() or not windows.is_annihilated_by_disorder():
        return None
    if chain.phase is not None and unrepeated_tensors:
        return solve_summed_current(windows)
    currents = {
        subwindow: {key: value for key, value in tensor.items() if windows.is_allowed(key[1])}
        for subwindow, tensor in _CurrentSolver(windows).solve().items()
    }
    is_solution = all(_is_identity_satisfied(windows, currents, window) for window in windows.all)
    return currents if is_solution else None


def _encode_witness(windows: Windows, currents: dict[Window, Vector]) -> TelescopingWitness:
    """Return `currents`, a solution of the local identity on `windows`, as a certificate stores it."""
    chain = windows.chain
    keys = sorted(
        (subwindow, word, row, column)
        for subwindow, tensor in currents.items()
        for row, word, column in tensor
    )
    values = [currents[subwindow][row, word, column] for subwindow, word, row, column in keys]
    scale, texts = encode_numbers(chain.field, values)
    encoded_currents: dict[str, dict[str, dict[str, str]]] = {}
    for (subwindow, word, row, column), text in zip(keys, texts, strict=True):
        label = " ".join(f"{name}@{phase}" for name, phase in subwindow)
        encoded_currents.setdefault(label, {}).setdefault(encode_word(word), {})[f"{row},{column}"] = text
    margins = [
        0 if get_placement(term) == "left" else windows.margins[term.location][0]
        for term in list_terms(chain.claim)
    ]
    return TelescopingWitness(
        twisted=windows.twisted,
        length=chain.get_length(windows.min_cell_count),
        window=windows.size,
        margins=margins,
        scale=scale,
        currents=encoded_currents,
    )


def find_telescoping_witnesses(chain: ExactChain) -> list[EigenstateWitness] | None:
    """Return a local identity for each twist of `chain`, or None if one is not found.

    The list also has a `DirectWitness`, which is not checked here, for each ring shorter than a window.
    """
    witnesses: list[EigenstateWitness] = []
    for twisted in chain.twists:
        try:
            windows = Windows(chain, twisted)
            currents = solve_current(windows)
        except WindowTooLargeError:
            return None
        if currents is None:
            return None
        witnesses.append(_encode_witness(windows, currents))
    for cell_count in range(chain.first_cell_count, windows.min_cell_count, chain.cell_count_step):
        witnesses.append(DirectWitness(chain.get_length(cell_count)))
    return witnesses
