"""Claim: the statement that an exact MPS is a nonzero eigenstate at every length that it covers.

The tensors of a claim are in three sections: head, cell and tail. This module also lists them along a chain
of one length, and converts a claim from and to the content of a claim file.
"""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import Any, Literal, NamedTuple

import sympy as sp

from scarfinder.errors import (
    InputError,
    check_version,
    locate_errors,
    quote_value,
    reject_misplaced_keys,
    reject_unknown_keys,
)
from scarfinder.model import limits
from scarfinder.model.claim_tensors import (
    Choices,
    Tensor,
    count_sites,
    create_scalar_reader,
    has_choice,
    parse_tensors,
    parse_vector,
    serialise_tensor,
)
from scarfinder.model.definitions import check_file_data, to_list
from scarfinder.model.model import BOUNDARIES, Model, parse_model
from scarfinder.model.scalars import Names, format_scalar, normalise_name, parse_scalar, serialise_scalar

type SectionName = Literal["head", "cell", "tail"]

LENGTH = sp.Symbol("L")
SECTIONS: tuple[SectionName, ...] = ("head", "cell", "tail")
_CLAIM_KEYS = (
    *("version", "model", "boundary", "energy", "from_length", "symbols", "momentum"),
    *("left", "right", "tower", *SECTIONS),
)


@dataclass(frozen=True)
class TowerLabel:
    """Marks a claim as a tower: the coefficient of `symbol`**n has the claim's energy plus n * `spacing`."""

    symbol: str
    spacing: sp.Expr


class Segment(NamedTuple):
    """One tensor of a claim, with its position on a chain of a given length.

    Attributes:
        section: The section of the claim that contains the tensor.
        tensor_index: The index of the tensor in that section.
        sites: The sites that the tensor spans.
        tensor: The tensor, or its choices.
    """

    section: SectionName
    tensor_index: int
    sites: range
    tensor: Tensor | Choices


class Translation(NamedTuple):
    """One term of a state's sum over translations.

    Attributes:
        shift: Site s of the trace is site (s + shift) mod L of the ring.
        weight: The exact coefficient of the term.
        twists: For each site of the trace, 1 if its levels of odd fermion parity are negated, else 0.
    """

    shift: int
    weight: sp.Expr
    twists: tuple[int, ...]


@dataclass(frozen=True)
class Claim:
    """The statement that an exact MPS is a nonzero eigenstate inside the constraint, at each covered length.

    The amplitudes are left · head · cell^n · tail · right, or on a ring the trace of head · cell^n · tail.
    If some tensors are Choices, the claim is a manifold, with one member for each sequence of choices.

    Attributes:
        model: The Hamiltonian.
        boundary: "open" or "ring".
        energy: The eigenvalue, which may be linear in LENGTH.
        cell: The tensors that repeat.
        left: The left boundary vector of an open chain; None on a ring.
        right: The right boundary vector of an open chain; None on a ring.
        head: The tensors before the repeated cell.
        tail: The tensors after it.
        from_length: No shorter chain is covered. 0 selects the default, twice the model's width.
        symbols: The free symbols, which may include parameters of the model.
        tower: The symbol and the level spacing, if the MPS generates a tower.
        momentum: If not None, this is k, and the state is the sum of exp(i k t) T^t on the trace over all
            translations. The cell is then stored as Choices, so that no code can mistake the trace for the
            state; `drop_momentum` gives access to its matrices.
        input_files: The paths of the claim file and the model file, if the claim was loaded.
    """

    model: Model
    boundary: str
    energy: sp.Expr
    cell: tuple[Tensor, ...]
    left: tuple[sp.Expr, ...] | None = None
    right: tuple[sp.Expr, ...] | None = None
    head: tuple[Tensor, ...] = ()
    tail: tuple[Tensor, ...] = ()
    from_length: int = 0
    symbols: tuple[str, ...] = ()
    tower: TowerLabel | None = None
    momentum: sp.Expr | None = None
    input_files: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if not self.from_length:
            object.__setattr__(self, "from_length", 2 * self.model.width)
        for section in SECTIONS:
            is_translated_cell = section == "cell" and self.momentum is not None
            tensors = tuple(
                Choices(tensor.options)
                if is_translated_cell or has_choice(tensor)
                else tensor.options[0].tensor
                for tensor in getattr(self, section)
            )
            object.__setattr__(self, section, tensors)

    @property
    def has_choices(self) -> bool:
        """Whether some tensor has several options or adds an energy, so that the claim is a manifold."""
        return any(map(has_choice, self.head + self.cell + self.tail))

    @property
    def is_single_mps(self) -> bool:
        """Whether the claim has neither a momentum nor choices."""
        return self.momentum is None and not self.has_choices

    @property
    def momentum_order(self) -> int:
        """The smallest positive q with exp(i k q) = 1; 1 without a momentum."""
        return 1 if self.momentum is None else int((self.momentum / (2 * sp.pi)).q)

    @property
    def bond_dimensions(self) -> list[int]:
        """The dimension of the bond to the left of each tensor of the cell."""
        return [tensor.rows for tensor in self.cell]

    def require_single_mps(self, operation: str) -> None:
        """Raise InputError, which names the `operation`, if the claim has a momentum or choices."""
        if not self.is_single_mps:
            feature = "choices" if self.has_choices else "a momentum"
            raise InputError(f"{operation} cannot take a state with {feature}")

    def drop_momentum(self) -> Claim:
        """Return a copy with `momentum` None. Its state, a single trace, need not be an eigenstate."""
        return replace(self, momentum=None)

    def covers(self, length: int) -> bool:
        """Return whether the claim includes the chain of `length` sites."""
        repeated_sites = length - count_sites(self.head + self.tail)
        if length < self.from_length or repeated_sites < 0 or repeated_sites % count_sites(self.cell):
            return False
        return self.boundary == "open" or length % math.lcm(self.model.ring_period, self.momentum_order) == 0

    def lengths(self, up_to: int) -> list[int]:
        """Return the covered chain lengths that do not exceed `up_to`, in ascending order."""
        return [length for length in range(1, up_to + 1) if self.covers(length)]

    def count_cells(self, length: int) -> int:
        """Return the number of repetitions of the cell on `length` sites. `from_length` is not enforced.

        Raises:
            InputError: If the tensors or the momentum do not fit `length` sites.
        """
        count, remainder = divmod(length - count_sites(self.head + self.tail), count_sites(self.cell))
        if count < 0 or remainder or length % self.momentum_order or not 1 <= length <= limits.MAX_LENGTH:
            examples = ", ".join(map(str, self.lengths(limits.MAX_LENGTH)[:4]))
            raise InputError(
                f"the state has no length {length}; it has {examples}, ... up to {limits.MAX_LENGTH}"
            )
        return count

    def unroll(self, length: int) -> tuple[Segment, ...]:
        """Return the tensors of head, repeated cell and tail on `length` sites, each with its sites."""
        cells: list[SectionName] = ["cell"] * self.count_cells(length)
        sections: list[SectionName] = ["head", *cells, "tail"]
        segments = []
        start = 0
        for section in sections:
            for tensor_index, tensor in enumerate(getattr(self, section)):
                segments.append(Segment(section, tensor_index, range(start, start + tensor.span), tensor))
                start += tensor.span
        return tuple(segments)

    def list_chain_tensors(self, length: int) -> tuple[Tensor | Choices, ...]:
        """Return the tensors of `unroll(length)` without their sites."""
        return self.head + self.cell * self.count_cells(length) + self.tail

    def tensors_at(self, length: int) -> tuple[Tensor, ...]:
        """Return the tensors of head, repeated cell and tail on `length` sites.

        Raises:
            InputError: If the claim has a momentum or choices, or does not fit `length` sites.
        """
        self.require_single_mps("a product of matrices")
        return self.member(length)[0]

    def compute_momentum_phases(self, length: int) -> list[sp.Expr]:
        """Return exp(i k t) for each translation t of a ring of `length` sites; [1] without a momentum."""
        if self.momentum is None:
            return [sp.S.One]
        return [sp.exp(sp.I * self.momentum * (shift % self.momentum_order)) for shift in range(length)]

    def iter_translations(self, length: int) -> Iterator[Translation]:
        """Yield the terms of the sum over translations on `length` sites; one term without a momentum.

        Fermions that cross the seam pass all the others. With a and b the parities of those two groups, the
        sign (-1)**(a*b) equals (1 + (-1)**a + (-1)**b - (-1)**(a + b)) / 2: four terms for each shift.
        """
        signs = [(0, 0, sp.S.One)]
        if self.momentum is not None and self.model.has_fermions:
            signs = [(a, b, sp.Rational((-1) ** (a * b), 2)) for a in (0, 1) for b in (0, 1)]
        for shift, phase in enumerate(self.compute_momentum_phases(length)):
            for crossing_twist, other_twist, weight in signs:
                twists = (other_twist,) * (length - shift) + (crossing_twist,) * shift
                yield Translation(shift, weight * phase, twists)

    def count_choices(self, length: int) -> tuple[int, ...]:
        """Return a tuple with the number of options of each tensor that has choices, on `length` sites."""
        return tuple(len(tensor.options) for tensor in self.list_chain_tensors(length) if has_choice(tensor))

    def sequences(self, length: int, most: int | None = None, seed: int = 0) -> Iterator[tuple[int, ...]]:
        """Return an iterator over the sequences of option indices on `length` sites, one for each member.

        They are in lexicographic order. If there are more than `most`, it gives a random sample of that many,
        drawn with `seed`. A claim without choices has one empty sequence.
        """
        counts = self.count_choices(length)
        if most is None or math.prod(counts) <= most:
            return product(*map(range, counts))
        generator = random.Random(seed)
        sample: dict[tuple[int, ...], None] = {}
        while len(sample) < most:
            sample[tuple(map(generator.randrange, counts))] = None
        return iter(sample)

    def member(
        self, length: int, choices: Sequence[int] | int | None = None
    ) -> tuple[tuple[Tensor, ...], sp.Expr]:
        """Return the tensors of one member on `length` sites, and the energy that its choices add.

        Args:
            length: The number of sites.
            choices: The option, counted from 0, of each tensor that has choices; or the index of that
                sequence in `sequences(length)`. It may be None if the claim has only one member.
        """
        counts = self.count_choices(length)
        if isinstance(choices, int) and 0 <= choices < math.prod(counts):
            choices = [
                choices // math.prod(counts[index + 1 :]) % count for index, count in enumerate(counts)
            ]
        if choices is None and math.prod(counts) == 1:
            choices = [0] * len(counts)
        if (
            choices is None
            or isinstance(choices, int)
            or len(choices) != len(counts)
            or not all(choice in range(count) for choice, count in zip(choices, counts, strict=True))
        ):
            raise InputError(
                f"on {length} sites the state has {len(counts)} tensors with choices: give one for each, "
                f"counted from 0, or one index below {math.prod(counts)}"
            )
        remaining_choices = iter(choices)
        options = [
            tensor.options[next(remaining_choices) if has_choice(tensor) else 0]
            for tensor in self.list_chain_tensors(length)
        ]
        return tuple(option.tensor for option in options), sp.Add(*(option.energy for option in options))


def find_covered_lengths(claim: Claim) -> tuple[int, int]:
    """Return (first, step), such that `claim` covers exactly the lengths first + n * step for n >= 0.

    Raises:
        InputError: If `claim` covers no length.
    """
    fixed_sites = count_sites(claim.head + claim.tail)
    cell_sites = count_sites(claim.cell)
    min_cell_count = max(0, math.ceil((claim.from_length - fixed_sites) / cell_sites))
    min_length = fixed_sites + cell_sites * min_cell_count
    period = claim.model.ring_period * claim.momentum_order
    candidates = range(min_length, min_length + 2 * period * cell_sites, cell_sites)
    lengths = list(islice(filter(claim.covers, candidates), 2))
    if not lengths:
        momentum_condition = " and has exp(i k L) = 1" if claim.momentum else ""
        raise InputError(
            f"none of its lengths is a multiple of the coefficients' period{momentum_condition}, "
            "as a ring's must"
        )
    return lengths[0], lengths[1] - lengths[0]


def reject_misplaced_claim_keys(data: Mapping[str, Any]) -> None:
    """Raise InputError if a table in the `data` of a claim file contains a top-level key."""
    keys_besides_energy = [key for key in _CLAIM_KEYS if key != "energy"]
    for heading in (*SECTIONS, "tower"):
        for table in to_list(data.get(heading)):
            reject_misplaced_keys(table, _CLAIM_KEYS, heading)
            if isinstance(table, Mapping):
                for choice in to_list(table.get("choices")):
                    reject_misplaced_keys(choice, keys_besides_energy, f"{heading}.choices")


def _parse_symbols(data: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the distinct, validated names under the key `symbols` of a claim file's `data`."""
    with locate_errors(place="symbols"):
        names = to_list(data.get("symbols", []))
        if len(names) > limits.MAX_SYMBOLS:
            raise InputError(f"more than the limit of {limits.MAX_SYMBOLS} symbols")
        return tuple(dict.fromkeys(map(normalise_name, names)))


def _parse_tower(table: object, model: Model, names: Names) -> TowerLabel:
    """Return the symbol and the spacing in the table [tower]. The spacing may use `names`."""
    with locate_errors(place="tower"):
        if not isinstance(table, Mapping):
            raise InputError("expected a table [tower] with symbol and spacing")
        reject_unknown_keys(table, ("symbol", "spacing"))
        if len(table) < 2:
            raise InputError("a tower needs both symbol and spacing")
        symbol = normalise_name(table["symbol"])
        if symbol in model.parameters:
            raise InputError(f'"{symbol}" is a parameter of the model; choose another symbol')
        other_names = {name: value for name, value in names.items() if name != symbol}
        return TowerLabel(symbol, parse_scalar(table["spacing"], other_names))


def _bound_degree_in_length(value: sp.Expr) -> int:
    """Return the degree in L of `value` without expanding it. Any power or function of L counts as 2."""
    if value.is_Add:
        return max(map(_bound_degree_in_length, value.args))
    if value.is_Mul:
        return sum(map(_bound_degree_in_length, value.args))
    if value == LENGTH:
        return 1
    return 2 if value.has(LENGTH) else 0


def _parse_energy(value: object, names: Names) -> sp.Expr:
    """Return the exact energy for the file's `value`, which may use `names` and must be linear in L."""
    with locate_errors(place="energy"):
        energy = parse_scalar(value, {**names, "L": LENGTH})
        if _bound_degree_in_length(energy) > 1:
            raise InputError("the energy must be linear in L, as in a + b*L")
        return energy


def _parse_momentum(data: Mapping[str, Any], names: Names) -> sp.Expr | None:
    """Return the momentum in radians per site, a rational multiple of 2π; None if `data` has none."""
    if "momentum" not in data:
        return None
    with locate_errors(place="momentum"):
        if data["boundary"] != "ring":
            raise InputError("only a state on a ring has a momentum")
        momentum = parse_scalar(data["momentum"], {**names, "L": LENGTH})
        reduced_momentum = momentum / (2 * sp.pi)
        if not reduced_momentum.is_Rational or reduced_momentum.q > limits.MAX_MOMENTUM_ORDER:
            raise InputError(
                'expected a fixed fraction of 2*pi, as in "pi" or "2*pi/3", '
                f"with a denominator up to the limit of {limits.MAX_MOMENTUM_ORDER}"
            )
        return momentum


def _parse_from_length(data: Mapping[str, Any]) -> int:
    """Return the value of `from_length`, or 0, which selects the default, if `data` has none."""
    if "from_length" not in data:
        return 0
    with locate_errors(place="from_length"):
        length = parse_scalar(data["from_length"])
        if not length.is_Integer or not 1 <= length <= limits.MAX_LENGTH:
            raise InputError(f"expected an integer from 1 to the limit of {limits.MAX_LENGTH}")
        return int(length)


def _check_claim_keys(data: Mapping[str, Any]) -> None:
    """Raise InputError unless `data` is a table with a claim's required keys and no unknown ones."""
    if not isinstance(data, Mapping):
        raise InputError("a claim must be a table of keys and values")
    check_file_data(data)
    check_version(data)
    reject_unknown_keys(data, _CLAIM_KEYS)
    reject_misplaced_claim_keys(data)
    for key in ("cell", "boundary", "energy"):
        if data.get(key, []) in ([], ()):
            raise InputError(f'the key "{key}" is missing')
    if data["boundary"] not in BOUNDARIES:
        raise InputError(f'expected "open" or "ring", not {quote_value(data["boundary"])}', place="boundary")


def _check_bond_dimensions(claim: Claim) -> None:
    """Raise InputError unless neighbouring tensors and boundary vectors agree on their bond dimension."""
    sections = (("head", claim.head), ("cell", claim.cell), ("cell", claim.cell), ("tail", claim.tail))
    shapes = [
        (f"{section}[{index}]", tensor.rows, tensor.columns)
        for section, tensors in sections
        for index, tensor in enumerate(tensors)
    ]
    if claim.left is not None and claim.right is not None:
        shapes = [("left", 1, len(claim.left)), *shapes, ("right", len(claim.right), 1)]
    for (previous, _, columns), (location, rows, _) in zip(shapes, shapes[1:] + shapes[:1], strict=True):
        if columns != rows:
            message = f"its left bond dimension is {rows}, but {previous} ends with {columns}"
            raise InputError(message, place=location)


def parse_claim(data: Mapping[str, Any], model_data: Mapping[str, Any], *, source: object = None) -> Claim:
    """Return the Claim for the content of a claim file. The model is not checked for Hermiticity.

    Args:
        data: The keys and values of the claim file. Its key `model`, a path, is ignored.
        model_data: The keys and values of the model file.
        source: The path of the claim file, for error messages.

    Raises:
        InputError: If either content is invalid, or the claim covers no length.
    """
    with locate_errors(source), limits.count_steps():
        _check_claim_keys(data)
        symbols = _parse_symbols(data)
        model = parse_model(model_data)
        if symbolic_parameters := [name for name in symbols if name in model.parameters]:
            model = model.with_symbols(symbolic_parameters)
        names = {name: sp.Symbol(name) for name in symbols} | model.parameters

        # A tower's symbol may occur in the tensors, but in no energy.
        tower = _parse_tower(data["tower"], model, names) if "tower" in data else None
        if tower:
            symbols = tuple(name for name in symbols if name != tower.symbol)
            names.pop(tower.symbol, None)
        energy = _parse_energy(data["energy"], names)
        momentum = _parse_momentum(data, names)
        read_energy = create_scalar_reader(names)
        tower_names = {tower.symbol: sp.Symbol(tower.symbol)} if tower else {}
        read_entry = create_scalar_reader(names | tower_names)

        vectors: dict[str, tuple[sp.Expr, ...]] = {}
        for key in ("left", "right"):
            with locate_errors(place=key):
                if (key in data) != (data["boundary"] == "open"):
                    raise InputError("an open chain needs left and right, and a ring takes neither")
                if key in data:
                    vectors[key] = parse_vector(data[key], read_entry)
        head, cell, tail = (
            parse_tensors(data, section, model.levels, read_entry, read_energy) for section in SECTIONS
        )
        claim = Claim(
            model=model,
            boundary=data["boundary"],
            energy=energy,
            cell=cell,
            left=vectors.get("left"),
            right=vectors.get("right"),
            head=head,
            tail=tail,
            from_length=_parse_from_length(data),
            symbols=symbols,
            tower=tower,
            momentum=momentum,
        )
        _check_bond_dimensions(claim)
        find_covered_lengths(claim)  # a claim that covers no length would be vacuously true
        return claim


def serialise_claim(claim: Claim) -> dict[str, Any]:
    """Return the content of the claim's file, except for the key `model`."""
    data: dict[str, Any] = {
        "version": 1,
        "boundary": claim.boundary,
        "energy": format_scalar(claim.energy),
        "from_length": claim.from_length,
    }
    if claim.momentum is not None:
        data["momentum"] = format_scalar(claim.momentum)
    if claim.symbols:
        data["symbols"] = list(claim.symbols)
    for key, vector in (("left", claim.left), ("right", claim.right)):
        if vector is not None:
            data[key] = [serialise_scalar(entry) for entry in vector]
    if claim.tower:
        data["tower"] = {"symbol": claim.tower.symbol, "spacing": format_scalar(claim.tower.spacing)}
    for section in SECTIONS:
        if tensors := getattr(claim, section):
            data[section] = [serialise_tensor(tensor, claim.model.levels) for tensor in tensors]
    return data
