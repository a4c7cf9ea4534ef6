"""The terms of a Hamiltonian: parsing them from the entries of a model file, and formatting new entries.

An entry is one string in a list such as `bulk`. It is parsed in three steps: each sum(...) is expanded in the
syntax tree, the period of the coefficients in j is derived from the tree, and the tree is evaluated once for
each j in a period. The resulting operators are the term's `phases`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.balls import compute_enclosure
from scarfinder.model import limits
from scarfinder.model.expressions import (
    ADJOINT_SUMMANDS,
    SITE_NODE,
    SITE_SYMBOL,
    Scope,
    distribute_over_summands,
    evaluate_expression,
    get_adjoint_sign,
    parse_ketbra_words,
    resolve_index,
    to_operator,
)
from scarfinder.model.operators import Operator, conserves_parity, expand_strings
from scarfinder.model.scalars import (
    Names,
    check_call,
    count_expanded_terms,
    evaluate_scalar,
    format_scalar,
    normalise_name,
)
from scarfinder.model.syntax import Node, format_expression, parse_value

_MAX_PHASE_DEGREE = 4  # of the polynomial in j inside a periodic function


@dataclass(frozen=True)
class Term:
    """One term of a Hamiltonian, which is summed over j or placed at an edge.

    Attributes:
        location: Its position in the model file, such as "bulk[0]", or "bulk[0].2" for a summand.
        text: Its expression.
        first: The offset from j of the first site that it names.
        last: The offset of the last site. An open chain has the term only where all its sites exist.
        phases: Its operator for each j in one period: at j it is phases[j % len(phases)].
        entry: The text of the whole entry, if the term is one summand of a sum(...); else "".
        original_location: For a copy with a disorder coefficient or a seam sign, its original's location.
    """

    location: str
    text: str
    first: int
    last: int
    phases: tuple[Operator, ...]
    entry: str = ""
    original_location: str = field(default="", compare=False)

    def __repr__(self) -> str:
        # Checkpoint keys hash this text, so it must not follow the names of the fields.
        return (
            f"Term(place={self.location!r}, text={self.text!r}, first={self.first!r}, last={self.last!r}, "
            f"phases={self.phases!r}, entry={self.entry!r})"
        )

    @property
    def width(self) -> int:
        """The number of sites from the first to the last that the term names."""
        return self.last - self.first + 1


def find_shortest_period[Item](values: tuple[Item, ...]) -> tuple[Item, ...]:
    """Return the shortest prefix of the nonempty tuple `values` whose repetition gives `values`."""
    prefixes = (values[:length] for length in range(1, len(values) + 1))
    return next(prefix for prefix in prefixes if values == prefix * (len(values) // len(prefix)))


def list_distinct_elements(terms: Iterable[Term]) -> list[sp.Expr]:
    """Return the distinct values of the matrix elements of `terms`, in order of first appearance."""
    blocks = (block for term in terms for phase in term.phases for block in phase)
    return list(dict.fromkeys(value for block in blocks for value in block.entries.values()))


def parse_terms(text: object, location: str, scope: Scope) -> list[Term]:
    """Return the terms of the entry `text` at `location`: one, or for a sum(...) one for each summand."""
    entry = parse_value(text)
    summands = split_entry(entry, scope)
    if summands == [entry]:
        return [parse_single_term(text, location, scope)]
    check_sum_indices(entry, scope)
    terms = []
    for number, summand in enumerate(summands, start=1):
        term = _build_term(
            summand, f"{location}.{number}", format_expression(summand), scope, require_even=True
        )
        terms.append(replace(term, entry=str(text)))
    return terms


def parse_single_term(text: object, location: str, scope: Scope, require_even: bool = True) -> Term:
    """Return the entry `text` at `location` as one term, even if it is a sum(...).

    With `require_even`, a term that changes the fermion parity raises InputError.
    """
    entry = parse_value(text)
    check_sum_indices(entry, scope)
    return _build_term(entry, location, str(text), scope, require_even)


def _build_term(node: Node, location: str, text: str, scope: Scope, require_even: bool) -> Term:
    """Return the Term of the tree `node`, evaluated at each j of one period, with fermion strings expanded.

    Args:
        node: The syntax tree, which may contain sum(...).
        location: The term's position in the model file.
        text: The term's expression.
        scope: The values of the names.
        require_even: Whether a term that changes the fermion parity raises InputError.
    """
    node = expand_sums(node, scope.numbers)
    parities = scope.site.parities
    offsets = list(_iter_site_offsets(node, scope)) or [0]
    period = _derive_period(node, scope.numbers)
    if _has_polynomial_site_dependence(node) or period > limits.MAX_PERIOD:
        raise _create_period_error()
    if max(offsets) - min(offsets) >= limits.MAX_RANGE:
        raise InputError(f"the term spans more than the range limit of {limits.MAX_RANGE} sites")
    phases = tuple(
        to_operator(evaluate_expression(node, replace(scope, numbers={**scope.numbers, "j": sp.Integer(j)})))
        for j in range(period)
    )
    if require_even and not all(conserves_parity(phase, parities) for phase in phases):
        raise InputError(
            "this term is odd: it changes the number of fermions by an odd number, which no local "
            "Hamiltonian does. C and Cdag come in pairs"
        )
    matrices = tuple(expand_strings(phase, parities) for phase in find_shortest_period(phases))
    return Term(location, text, min(offsets), max(offsets), matrices)


def _iter_site_offsets(node: Node, scope: Scope) -> Iterator[int]:
    """Yield the offset from j of each site index in `node`, and of the last site of each ketbra."""
    if node.kind == "index":
        offset, target_scope = resolve_index(node, scope)
        yield offset
        yield from (offset + inner for inner in _iter_site_offsets(node.children[0], target_scope))
    elif node.is_call("ketbra"):
        yield len(parse_ketbra_words(node, scope)[0]) - 1
    else:
        for child in node.children:
            yield from _iter_site_offsets(child, scope)


def _has_polynomial_site_dependence(node: Node) -> bool:
    """Return whether j occurs in `node` outside every site index, function argument and exponent."""
    if node.kind in ("index", "power"):
        return _has_polynomial_site_dependence(node.children[0])
    if node.kind == "call" and node.text != "dag":
        return False
    return node == SITE_NODE or any(map(_has_polynomial_site_dependence, node.children))


def _create_period_error() -> InputError:
    return InputError(
        "a coefficient must be periodic in j, as (-1)**j and cos(2*pi*j/3) are, "
        f"with a period of at most {limits.MAX_PERIOD}"
    )


def _find_argument_period(node: Node, numbers: Names) -> sp.Expr:
    """Return the period of the call `node` in its argument, or of the power `node` in its exponent.

    The base of a power, evaluated with `numbers`, must be a root of unity. Otherwise, and for a function that
    is not periodic, InputError is raised.
    """
    if node.kind == "call":
        if node.text in ("sqrt", "root", "ketbra"):
            raise _create_period_error()
        check_call(node)
        return 2 * sp.pi if node.text in ("cos", "sin") else 2 * sp.pi * sp.I
    base = evaluate_scalar(node.children[0], numbers)
    if base.is_number:
        for order in range(1, limits.MAX_PERIOD + 1):
            if 0 in compute_enclosure(base) ** order - 1:  # a cheap filter before the exact test
                limits.add_steps(30 * count_expanded_terms(base**order))
                if sp.expand(base**order) == 1:
                    return sp.Integer(order)
    raise _create_period_error()


def _find_period_modulo_one(phase: sp.Expr) -> int:
    """Return the smallest step in j that changes `phase`, a polynomial in j, by an integer at every j.

    Raises:
        InputError: If `phase` is not such a polynomial, or no step up to MAX_PERIOD does.
    """
    limits.add_steps(2000 * count_expanded_terms(phase))
    if not phase.is_polynomial(SITE_SYMBOL) or (degree := sp.degree(phase, SITE_SYMBOL)) > _MAX_PHASE_DEGREE:
        raise _create_period_error()
    for step in range(1, limits.MAX_PERIOD + 1):
        # A polynomial that is an integer at degree + 1 consecutive integers is one at all integers.
        increments = (
            phase.subs(SITE_SYMBOL, j + step) - phase.subs(SITE_SYMBOL, j) for j in range(max(degree, 0) + 1)
        )
        if all(sp.expand(increment).is_Integer for increment in increments):
            return step
    raise _create_period_error()


def _derive_period(node: Node, numbers: Names) -> int:
    """Return a period in j of the functions and powers in `node`, with the parameter values `numbers`.

    It is derived from the form of the expression, since finitely many repeating values do not prove a period.
    """
    children = node.children[:1] if node.kind == "index" else node.children
    period = math.lcm(*(_derive_period(child, numbers) for child in children))
    arguments: tuple[Node, ...] = ()
    if node.kind == "power":
        arguments = node.children[1:]
    elif node.kind == "call" and node.text != "dag":
        arguments = node.children
    for argument in filter(_has_polynomial_site_dependence, arguments):
        if any(descendant.kind == "index" for descendant in argument.iter_nodes()):
            raise InputError("j may occur in a coefficient, but not beside an operator inside exp or a power")
        value = evaluate_scalar(argument, {**numbers, "j": SITE_SYMBOL})
        period = math.lcm(period, _find_period_modulo_one(value / _find_argument_period(node, numbers)))
    return period


def _substitute_index(node: Node, name: str, value: Node) -> Node:
    """Return `node` with `value` for each free occurrence of `name`, except as an operator or a part."""
    limits.add_steps(1)
    if node.kind == "name":
        return value if node.text == name else node
    skipped_indices: set[int] = set()
    if node.kind == "index":  # in n[j+n, n], the first n is an operator and the third a part
        skipped_indices = {0, 2} if node.children[0].kind == "name" else {2}
    elif node.is_call("sum") and len(node.children) > 1:  # an inner sum may bind the same name
        skipped_indices = {0, 1} if node.children[1] == Node("name", name) else {1}
    elif node.is_call("root") and name == "x":
        skipped_indices = {0}
    children = tuple(
        child if index in skipped_indices else _substitute_index(child, name, value)
        for index, child in enumerate(node.children)
    )
    return replace(node, children=children)


def _create_integer_node(value: int) -> Node:
    magnitude = Node("number", str(abs(value)))
    return Node("negate", children=(magnitude,)) if value < 0 else magnitude


def _list_summands(node: Node, numbers: Names) -> list[Node]:
    """Return a copy of the body of `node`, sum(body, index, first, last), for each value of the index.

    The bounds are inclusive, and may use the parameters in `numbers`.
    """
    if len(node.children) != 4 or node.children[1].kind != "name":
        raise InputError(
            "sum takes an expression, a name and its first and last value: sum(n[j]*n[j+r], r, 1, 3)"
        )
    body, index, *bounds = node.children
    if index == SITE_NODE:
        raise InputError("every term is already summed over j; leave that sum out")
    name = normalise_name(index.text)
    first, last = (evaluate_scalar(bound, numbers) for bound in bounds)
    if not (first.is_Integer and last.is_Integer and 0 <= last - first < limits.MAX_TERMS):
        raise InputError(
            f"a sum runs upwards between two integers, over at most the limit of {limits.MAX_TERMS}"
        )
    return [_substitute_index(body, name, _create_integer_node(value)) for value in range(first, last + 1)]


def check_sum_indices(node: Node, scope: Scope, indices: frozenset[str] = frozenset()) -> None:
    """Raise InputError if the index of a sum(...) in `node` is used ambiguously.

    A use is ambiguous where the index could be an operator, a part or hc.

    An index named like a parameter is recorded in `scope` as a legacy form, or refused if `scope.strict`.
    `indices` are the names that the enclosing sums bind.
    """

    def reject_clash(name: str, meaning: str) -> None:
        if name in indices:
            raise InputError(f'"{name}" is both the index of a sum and {meaning} here; rename the index')

    children = node.children
    if node.is_call("sum") and len(children) > 1:
        name = children[1].text
        if name in scope.numbers:
            scope.record_legacy_form(
                f"Inside its sum, {name} is the index, not the parameter.",
                f'"{name}" is both the index of a sum and a parameter; rename the index',
            )
        children = children[:1]
        indices = indices | {name}
    elif node.kind == "name":
        if scope.on_site and (scope.has_operator(node.text) or node.text in scope.defined_names):
            reject_clash(node.text, "an operator")
    elif node.kind == "index":
        if len(children) == 3 or scope.on_site:
            reject_clash(children[-1].text, "a part of the site")
        children = () if children[0].kind == "name" else children[:1]
        scope = replace(scope, on_site=True)
    elif node.kind == "sum" and children[-1] in ADJOINT_SUMMANDS:
        reject_clash("hc", "the adjoint")
    elif node.is_call("ketbra") or node.is_call("root"):  # their arguments are numbers
        children = ()
    for child in children:
        check_sum_indices(child, scope, indices)


def expand_sums(node: Node, numbers: Names) -> Node:
    """Return `node` with each call of sum replaced by its summands. The bounds may use `numbers`."""
    if not node.is_call("sum"):
        return replace(node, children=tuple(expand_sums(child, numbers) for child in node.children))
    summands = tuple(expand_sums(summand, numbers) for summand in _list_summands(node, numbers))
    return Node("sum", children=summands) if len(summands) > 1 else summands[0]


def split_entry(node: Node, scope: Scope) -> list[Node]:
    """Return one tree for each summand if `node` is a sum(...), possibly with scalar factors or + hc.

    For any other entry, return [node]. `scope` supplies the parameters in the bounds.
    """
    if node.is_call("sum"):
        summands = _list_summands(node, scope.numbers)
        return [term for summand in summands for term in split_entry(summand, scope)]
    if node.kind == "sum" and not (len(node.children) == 2 and get_adjoint_sign(node, scope)):
        return [node]
    return distribute_over_summands(node, lambda child: split_entry(child, scope))


def format_site(offset: int) -> str:
    """Return the index of the site j + `offset`, such as "j" or "j-1"."""
    return f"j{offset:+}" if offset else "j"


def format_factor(operator: str, offset: int, part: str = "") -> str:
    """Return the text of `operator` on the site j + `offset` and its `part`, such as "Sz[j+1, a]"."""
    return f"{operator}[{format_site(offset)}, {part}]" if part else f"{operator}[{format_site(offset)}]"


def format_sum(products: Iterable[tuple[sp.Expr, str]]) -> str:
    """Return the text of a sum, given each summand as its coefficient and the text of its operators."""
    text = ""
    for coefficient, factors in products:
        is_negative = coefficient.could_extract_minus_sign()
        magnitude = -coefficient if is_negative else coefficient
        if text:
            text += " - " if is_negative else " + "
        elif is_negative:
            text = "-"
        if magnitude.is_Add:
            text += f"({format_scalar(magnitude)})*"
        elif magnitude != 1:
            text += f"{format_scalar(magnitude)}*"
        text += factors
    return text


def compute_product_sign(final_parities: Sequence[int], initial_parities: Sequence[int]) -> int:
    """Return the sign, 1 or -1, of the element <final|O|initial> of a product O of one-mode operators.

    O is the product of |final><initial| over the modes, from left to right. The rightmost factor acts first,
    so each factor of odd parity passes the fermions that the initial state has to its left.

    Args:
        final_parities: The fermion parity of each mode in the final state.
        initial_parities: The fermion parity of each mode in the initial state.
    """
    exchange_count = sum(
        sum(initial_parities[:mode])
        for mode, (final, initial) in enumerate(zip(final_parities, initial_parities, strict=True))
        if final != initial
    )
    return -1 if exchange_count % 2 else 1
