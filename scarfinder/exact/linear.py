"""Sparse exact linear algebra, over the rationals, a Field or the integers modulo a prime."""

from collections.abc import Iterable, Mapping
from typing import Any

from flint import fmpq

from scarfinder.exact.extension import FieldElement, Scalar

ONE = fmpq(1)
ZERO = fmpq(0)

Vector = dict[Any, Scalar]  # {index: value} without its zeros; an index is any hashable


def sum_by_key(items: Iterable[tuple[Any, Scalar]]) -> Vector:
    """Return the vector whose entry at each key is the sum of that key's values in `items`."""
    totals: Vector = {}
    for key, value in items:
        totals[key] = totals[key] + value if key in totals else value
    return {key: value for key, value in totals.items() if value}


def scale_vector(vector: Vector, factor: Scalar) -> Vector:
    """Return factor * vector."""
    return {key: value * factor for key, value in vector.items()} if factor else {}


def add_scaled(target: Vector, factor: Scalar, vector: Vector) -> None:
    """Add factor * vector to `target`, in place."""
    for key, value in vector.items():
        total = target[key] + factor * value if key in target else factor * value
        if total:
            target[key] = total
        else:
            target.pop(key, None)


def find_proportionality_factor(vector: Vector, other: Vector) -> Scalar | None:
    """Return c with vector = c * other, or None if there is none."""
    if not vector:
        return ZERO
    if vector.keys() != other.keys():
        return None
    pivot = _choose_pivot(other)
    factor = vector[pivot] / other[pivot]
    return factor if all(value == factor * other[key] for key, value in vector.items()) else None


def estimate_division_cost(value: Scalar) -> int:
    """Return a rough relative cost of dividing by `value`. A rational is cheaper than any other element.

    The cost is 0 if `value` is neither a `FieldElement` nor an `fmpq`.
    """
    if isinstance(value, FieldElement):
        return 1000 * (len(value.numerator) + len(value.denominator)) + value.numerator.total_degree()
    return min(value.height_bits(), 999) if isinstance(value, fmpq) else 0


def _choose_pivot(vector: Vector) -> Any:
    """Return the key of the entry of `vector` that is cheapest to divide by."""
    return min(vector, key=lambda key: estimate_division_cost(vector[key]))


class Echelon:
    """An augmented matrix in row echelon form, built one row at a time.

    Each row has an augmented part: a second vector that undergoes the same row operations, and has no pivot.

    Attributes:
        rows: {pivot key: (row, augmented part)}, in the order of insertion. Each pivot entry is 1.
    """

    def __init__(self) -> None:
        self.rows: dict[Any, tuple[Vector, Vector]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def reduce(self, vector: Vector, augmented: Vector | None = None) -> tuple[Vector, Vector]:
        """Return copies of `vector` and its `augmented` part with every pivot eliminated."""
        remainder = dict(vector)
        augmented = dict(augmented or {})
        for pivot, (row, row_augmented) in self.rows.items():
            if pivot in remainder:
                factor = -remainder[pivot]
                add_scaled(remainder, factor, row)
                add_scaled(augmented, factor, row_augmented)
        return remainder, augmented

    def add(self, vector: Vector, augmented: Vector | None = None) -> tuple[Vector, Vector]:
        """Insert `vector` if it is independent of the rows.

        Returns:
            The new row and its augmented part; or if `vector` is in the span, {} and the reduced `augmented`.
        """
        row, augmented = self.reduce(vector, augmented)
        if row:
            pivot = _choose_pivot(row)
            factor = 1 / row[pivot]
            row = scale_vector(row, factor)
            augmented = scale_vector(augmented, factor)
            self.rows[pivot] = row, augmented
        return row, augmented

    def solve(self) -> dict[Any, Vector]:
        """Return a linear map that takes each row to its augmented part, by back substitution.

        The map is {pivot key: the image of that basis vector}, and is zero on all other basis vectors.
        """
        images: dict[Any, Vector] = {}
        for pivot, (row, augmented) in reversed(self.rows.items()):
            image = dict(augmented)
            for key in row.keys() & images.keys():
                add_scaled(image, -row[key], images[key])
            images[pivot] = image
        return images


def compute_null_space(columns: Mapping[Any, Vector], one: Scalar = ONE) -> list[Vector]:
    """Return a basis of the combinations {name: coefficient} of the named `columns` that are zero.

    Each has the coefficient 1 on one column that depends on earlier ones, and 0 on every other such column.

    Args:
        one: The unit of the field, which differs for arithmetic modulo a prime.
    """
    echelon = Echelon()
    basis = []
    for name, column in columns.items():
        row, combination = echelon.add(column, {name: one})
        if not row:
            basis.append(combination)
    return basis
