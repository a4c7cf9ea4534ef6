"""Evaluation of a syntax tree to a scalar, an operator or a spin vector.

This includes the short forms of docs/formats.md: + hc, dag, ketbra, and products of spin vectors. An on-site
expression writes its operators without [j], as under [operators] and inside (...)[j].
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import sympy as sp

from scarfinder.errors import InputError, format_suggestion, quote_value
from scarfinder.exact.predicates import conjugate, is_zero
from scarfinder.model import limits
from scarfinder.model.operators import (
    Block,
    Operator,
    add_blocks,
    build_constant_operator,
    check_entry_count,
    compute_exponential,
    conserves_parity,
    multiply_operators,
    shift_operator,
)
from scarfinder.model.scalars import Names, check_call, combine_scalars, evaluate_scalar
from scarfinder.model.site import OperatorDefinition, OperatorKey, Site, SpinVector, embed_part_operator
from scarfinder.model.syntax import Node, Pattern, format_expression, parse_pattern

type Value = sp.Expr | Operator | SpinVector

SITE_SYMBOL = sp.Dummy("j")
SITE_NODE = Node("name", "j")
ADJOINT_SUMMANDS = (Node("name", "hc"), Node("negate", children=(Node("name", "hc"),)))
_PAULI_NAMES = ("X", "Y", "Z")
_SPIN_NAMES = (*_PAULI_NAMES, "S", "Sx", "Sy", "Sz", "Sp", "Sm")
_REQUIRED_SITES = {"C": "fermion", "Cdag": "fermion", "B": "boson 3", "Bdag": "boson 3", "N": "fermion"}


@dataclass(frozen=True)
class Scope:
    """The values of the names in an expression, and the notes that evaluation collects.

    Evaluation adds to the last four attributes. Copies made by `dataclasses.replace` share those sets.

    Attributes:
        site: The model's site.
        numbers: The values of the parameters, and of j.
        operators: The built-in and user-defined operators, by name and part.
        defined_names: The names under [operators].
        current_definition: The name under [operators] that is being evaluated, or "".
        on_site: Whether operators are written without [j], as under [operators] and inside (...)[j].
        part_index: The part that such operators act on, or None for the whole site.
        shadowing_parameter: A parameter that takes precedence over the operator of its name, or "".
        strict: Whether to refuse legacy forms: ambiguous notations that only stored models may use.
        real_symbols: The symbols that an adjoint has taken to be real.
        warnings: Likely mistakes.
        legacy_form_notes: The meaning of each legacy form that was used.
        changed_interpretations: The notations used that certificates of version 0.1 interpret differently.
    """

    site: Site
    numbers: Names
    operators: Mapping[OperatorKey, OperatorDefinition]
    defined_names: frozenset[str] = frozenset()
    current_definition: str = ""
    on_site: bool = False
    part_index: int | None = None
    shadowing_parameter: str = ""
    strict: bool = False
    real_symbols: set[str] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)
    legacy_form_notes: set[str] = field(default_factory=set)
    changed_interpretations: set[str] = field(default_factory=set)

    @property
    def levels(self) -> int:
        """The number of levels of the part, or of the whole site, that on-site operators act on."""
        return self.site.levels if self.part_index is None else self.site.parts[self.part_index].levels

    def has_operator(self, name: str) -> bool:
        """Return whether the site or one of its parts has an operator called `name`."""
        return any(operator_name == name for operator_name, _ in self.operators)

    def record_legacy_form(self, meaning: str, advice: str) -> None:
        """Add `meaning` to `legacy_form_notes` or, if `strict` is set, raise InputError with `advice`."""
        if self.strict:
            raise InputError(advice)
        self.legacy_form_notes.add(meaning)


class _NameClashError(InputError):
    """A `name` without [j] is both a parameter and an operator."""

    def __init__(self, name: str) -> None:
        super().__init__(f'"{name}" is both a parameter and an operator here; rename the parameter')
        self.name = name


def evaluate_expression(node: Node, scope: Scope) -> Value:
    """Return the scalar, operator or spin vector of the tree `node`, with the names of `scope`.

    Each sum(...) in `node` must have been expanded. Warnings and notes are added to `scope`.
    """
    limits.add_steps(3)
    if node.kind == "name":
        return _evaluate_name(node, scope)
    if node.kind == "index":
        return _evaluate_index(node, scope)
    if sign := get_adjoint_sign(node, scope):
        return _evaluate_sum_with_adjoint(node, sign, scope)
    if node.is_call("ketbra"):
        return _evaluate_ketbra(node, scope)
    if node.is_call("dag") and len(node.children) == 1:
        return _compute_adjoint(evaluate_expression(node.children[0], scope), scope)
    if node.kind in ("number", "text") or node.is_call("root"):
        return evaluate_scalar(node, scope.numbers)
    if node.kind == "call":
        check_call(node)
    operands = [evaluate_expression(child, scope) for child in node.children]
    if node.kind == "sum":
        _check_shadowed_adjoint(node, operands, scope)
    return _apply_operation(node, operands, scope)


def _try_evaluate(node: Node, scope: Scope) -> Value | None:
    """Return the value of `node`, or None if it is invalid in `scope`."""
    try:
        return evaluate_expression(node, scope)
    except InputError:
        return None


def evaluate_on_site(node: Node, scope: Scope) -> Value:
    """Return the value of `node`, whose operators are written without [j], in the on-site `scope`.

    A name that is both a parameter and an operator raises InputError. The one exception is a legacy form: a
    stored model may use a parameter S, provided that the spin vector S in its position would give no
    operator.
    """
    try:
        return evaluate_expression(node, scope)
    except _NameClashError as clash:
        if clash.name != "S" or "S" in scope.defined_names:
            raise InputError(clash.cause) from None
        cause = clash.cause
    other_numbers = {name: number for name, number in scope.numbers.items() if name != "S"}
    with_vector = _try_evaluate(node, replace(scope, numbers=other_numbers))
    with_parameter = _try_evaluate(node, replace(scope, shadowing_parameter="S"))
    if with_parameter is None or isinstance(with_vector, tuple):
        raise InputError(cause)
    if isinstance(with_vector, SpinVector) and isinstance(with_parameter, sp.Expr):
        raise InputError(cause)
    scope.record_legacy_form("Without a site, S is the parameter, not the spin.", cause)
    return with_parameter


def to_operator(value: Value) -> Operator:
    """Return `value` as an operator. A scalar multiplies the identity; a spin vector raises InputError."""
    if isinstance(value, SpinVector):
        raise InputError(
            "a spin S is a vector; take a scalar product, as in S[j].S[j+1], or use Sx, Sy and Sz"
        )
    return value if isinstance(value, tuple) else build_constant_operator(value)


def _evaluate_name(node: Node, scope: Scope) -> Value:
    """Return the value of a name without an index: a scalar or, in an on-site scope, an operator."""
    name = node.text
    if _is_adjoint_name(node, scope):
        raise InputError(
            f"{name} must be last in a sum, as in A + {name}; give later terms an entry of their own"
        )
    is_number = name in scope.numbers
    is_operator = scope.has_operator(name)
    if scope.on_site and is_number and is_operator and name != scope.shadowing_parameter:
        raise _NameClashError(name)
    if scope.on_site and not is_number and (is_operator or name in _PAULI_NAMES):
        return _resolve_operator(name, scope)
    if is_operator and not is_number:
        raise InputError(f"the operator {name} needs a site, as in {name}[j]")
    return evaluate_scalar(node, scope.numbers)


def _resolve_operator(name: str, scope: Scope) -> Operator | SpinVector:
    """Return the operator called `name` on the scope's part, or raise InputError with the reason."""
    operator = scope.operators.get((name, scope.part_index))
    if operator is None:
        raise InputError(_describe_unknown_operator(name, scope))
    if isinstance(operator, InputError):
        raise InputError(operator.cause)
    part = scope.site.parts[scope.part_index or 0]
    is_built_in = name not in scope.defined_names or name == scope.current_definition
    if name == "n" and is_built_in and part.kind == "boson" and part.levels > 2:
        scope.record_legacy_form(
            "On a boson, n is the projector 1 - P, not the number N.",
            "n is ambiguous on a boson; write N for the number of bosons, "
            "or 1 - P for the projector on an occupied site",
        )
    return operator


def _describe_unknown_operator(name: str, scope: Scope) -> str:
    """Return the error message for an operator `name` that the scope's site or part does not have."""
    part = scope.site.parts[scope.part_index or 0]
    is_composite = scope.part_index is None and len(scope.site.parts) > 1
    if name in _PAULI_NAMES and part.kind in ("spin", "levels") and not is_composite:
        owner = "this model" if scope.part_index is None else f"the part {part.name}"
        return f"{name} exists for two levels only, and {owner} has {part.levels}; use S{name.lower()}"
    available = ", ".join(other for other, part_index in scope.operators if part_index == scope.part_index)
    if scope.part_index is not None and scope.has_operator(name):
        return f'the part {part.name} is a "{part.text}", and has no {name}; it has {available}'
    if name in _REQUIRED_SITES:
        hint = f'; it needs a site such as site = "{_REQUIRED_SITES[name]}"'
    elif name in _SPIN_NAMES:
        hint = f"; this site has {available}"
    elif name == "I":
        hint = "; the identity is Id"
    else:
        hint = format_suggestion(name, (other for other, _ in scope.operators))
    return f"unknown operator {quote_value(name)}{hint or '; define it under [operators]'}"


def _is_integer_arithmetic(node: Node, numbers: Names) -> bool:
    """Return whether `node` contains only sums and products of literals, j and the integers in `numbers`."""
    return all(
        descendant.text == "j" or numbers.get(descendant.text, SITE_SYMBOL).is_Integer
        if descendant.kind == "name"
        else descendant.kind in ("number", "sum", "negate", "product")
        for descendant in node.iter_nodes()
    )


def _evaluate_offset(node: Node, numbers: Names) -> int:
    """Return k for the site index j + k, given as the tree `node`."""
    offset = None
    if _is_integer_arithmetic(node, numbers):
        offset = evaluate_scalar(node, {**numbers, "j": SITE_SYMBOL}) - SITE_SYMBOL
    if offset is None or not offset.is_Integer:
        raise InputError("a site is written j, j+1, j-2 and so on, with its part after a comma")
    if abs(offset) > limits.MAX_RANGE:
        raise InputError(f"the site j{int(offset):+} exceeds the range limit of {limits.MAX_RANGE}")
    return int(offset)


def resolve_index(node: Node, scope: Scope) -> tuple[int, Scope]:
    """Return (k, target scope) for an index `node` of the form target[j + k, part] or target[part].

    The target scope is a copy of `scope` that is on-site and selects the part. k is 0 for target[part].
    """
    _, *indices = node.children
    names_only_a_part = len(indices) == 1 and indices[0].kind == "name" and indices[0] != SITE_NODE
    if scope.on_site and not (names_only_a_part and scope.site.parts[0].name):
        raise InputError("an on-site operator is written without [j]")
    if scope.part_index is not None:
        raise InputError("this operator names its parts itself, so it takes no part")
    offset = 0 if scope.on_site else _evaluate_offset(indices.pop(0), scope.numbers)
    part_index = scope.site.get_part_index(indices[0].text) if indices else None
    return offset, replace(scope, on_site=True, part_index=part_index)


def _evaluate_index(node: Node, scope: Scope) -> Value:
    """Return the operator or spin vector of the `node` target[j + k, part] in `scope`, shifted by k sites."""
    target = node.children[0]
    offset, target_scope = resolve_index(node, scope)
    value: Value
    if target.kind == "name":
        value = _resolve_operator(target.text, target_scope)
    else:
        value = evaluate_on_site(target, target_scope)
    if isinstance(value, SpinVector):
        return SpinVector(tuple(shift_operator(component, offset) for component in value.components))
    return shift_operator(to_operator(value), offset)


def parse_ketbra_words(node: Node, scope: Scope) -> tuple[Pattern, Pattern]:
    """Return the bra and ket patterns of the ketbra call `node`, whose arguments are levels or quoted words.

    `scope` supplies the number of levels and the parameters. Invalid arguments raise InputError.
    """
    numbers = {name: value for name, value in scope.numbers.items() if name != "j"}
    patterns = []
    for argument in node.children:
        text = argument.text
        if argument.kind == "text":
            patterns.append(parse_pattern(text, scope.levels))
        elif argument.kind == "number" and text.isdigit() and len(text) > 1 and text[0] == "0":
            raise InputError(f"{quote_value(text)} is ambiguous without quotes, which a word of sites needs")
        elif (level := evaluate_scalar(argument, numbers)).is_Integer and 0 <= level < scope.levels:
            patterns.append((frozenset([int(level)]),))
    if len(patterns) != 2 or len(node.children) != 2:
        raise InputError(
            f'ketbra takes two levels from 0 to {scope.levels - 1}, or two words, as in ketbra("01", "10")'
        )
    bra, ket = patterns
    if len(bra) != len(ket) or any(
        final != initial and len(final) + len(initial) > 2 for final, initial in zip(bra, ket, strict=True)
    ):
        raise InputError("the words of a ketbra have one length, and x or * on the same sites")
    return bra, ket


def _evaluate_ketbra(node: Node, scope: Scope) -> Operator:
    """Return the operator of the ketbra call `node`, which maps its second word to its first.

    It acts from the offset 0 on, on the part or the whole site that the on-site `scope` selects.
    """
    if not scope.on_site:
        raise InputError("ketbra needs a site, as in ketbra(0, 1)[j]")
    site = scope.site if scope.part_index is None else Site((scope.site.parts[scope.part_index],))
    # A site with the wildcard * is omitted, unless it has a fermion, which contributes a sign.
    transitions = {
        offset: list(zip(sorted(bra), sorted(ket), strict=True))
        for offset, (bra, ket) in enumerate(zip(*parse_ketbra_words(node, scope), strict=True))
        if len(ket) < site.levels or any(site.parities)
    }
    if scope.part_index is not None:
        return _build_part_ketbra(transitions, site.parities, scope)
    check_entry_count(math.prod(map(len, transitions.values())))
    entries = {
        (tuple(final for final, _ in pairs), tuple(initial for _, initial in pairs)): sp.S.One
        for pairs in product(*transitions.values())
    }
    return add_blocks([Block(tuple(transitions), entries)])


def _build_part_ketbra(
    transitions: dict[int, list[tuple[int, int]]], parities: Sequence[int], scope: Scope
) -> Operator:
    """Return a ketbra on the scope's part as a product of one-site operators.

    The product supplies the signs of the fermions in the other parts.

    Args:
        transitions: For each site offset, the pairs (final level, initial level) of the part.
        parities: The fermion parity of each level of the part.
        scope: An on-site scope that selects the part.
    """
    # The product over the sites so far, split by the parity of their initial levels.
    prefixes = {0: build_constant_operator(sp.S.One)}
    for offset, pairs in transitions.items():
        extended: dict[int, Operator] = {}
        for (prefix_parity, prefix), (final, initial) in product(prefixes.items(), pairs):
            sign = sp.S.NegativeOne ** (prefix_parity * (parities[final] + parities[initial]))
            factor = embed_part_operator({(final, initial): sign}, scope.site, scope.part_index)
            summand = multiply_operators(prefix, shift_operator(factor, offset), scope.site.parities)
            parity = prefix_parity ^ parities[initial]
            extended[parity] = add_blocks(extended.get(parity, ()) + summand)
        prefixes = extended
    return add_blocks(block for operator in prefixes.values() for block in operator)


def _apply_operation(node: Node, operands: list[Value], scope: Scope) -> Value:
    """Apply the operation of `node` to `operands`, the values of its children."""
    if node.kind == "dot" and not all(isinstance(operand, SpinVector) for operand in operands):
        raise InputError("a dot must be between two spins, as in S[j].S[j+1]; write * between other factors")
    if all(isinstance(operand, sp.Expr) for operand in operands):
        return combine_scalars(node, operands)
    match node.kind:
        case "sum":
            return _add_values(operands)
        case "negate":
            return _multiply_values(sp.S.NegativeOne, operands[0], scope)
        case "product" | "dot":
            return _multiply_factors(node.text or "*" * len(operands), operands, scope)
        case "power" if isinstance(exponent := operands[1], sp.Expr):
            if not exponent.is_Integer or not 0 <= exponent <= limits.MAX_LEVELS:
                raise InputError(f"the power of an operator must be an integer from 0 to {limits.MAX_LEVELS}")
            factors = [to_operator(sp.S.One), *[operands[0]] * int(exponent)]
            return _apply_operation(Node("product"), factors, scope)
        case "call" if node.text == "exp":
            operator = to_operator(operands[0])
            if not conserves_parity(operator, scope.site.parities):
                raise InputError("exp takes an operator with an even number of fermions")
            return compute_exponential(operator, scope.site.parities)
    role = {"invert": "a divisor", "power": "an exponent"}.get(node.kind, f"the argument of {node.text}")
    raise InputError(f"an operator cannot be {role}")


def _add_values(values: Sequence[Value]) -> Value:
    """Return the sum of spin vectors, or of scalars and operators."""
    vectors = [value.components for value in values if isinstance(value, SpinVector)]
    if len(vectors) == len(values):
        return SpinVector(tuple(add_blocks(sum(axis, ())) for axis in zip(*vectors, strict=True)))
    return add_blocks(block for value in values for block in to_operator(value))


def _multiply_values(left: Value, right: Value, scope: Scope) -> Value:
    """Return `left` * `right`, with the fermion signs of `scope`. Two vectors give their scalar product."""
    if isinstance(left, SpinVector) and isinstance(right, SpinVector):
        pairs = zip(left.components, right.components, strict=True)
        return _add_values([_multiply_values(first, second, scope) for first, second in pairs])
    if isinstance(left, SpinVector):
        return SpinVector(
            tuple(to_operator(_multiply_values(axis, right, scope)) for axis in left.components)
        )
    if isinstance(right, SpinVector):
        return SpinVector(
            tuple(to_operator(_multiply_values(left, axis, scope)) for axis in right.components)
        )
    return multiply_operators(to_operator(left), to_operator(right), scope.site.parities)


def _compute_cross_product(left: SpinVector, right: SpinVector, scope: Scope) -> SpinVector:
    """Return left × right, in which the components of `right` act first."""
    scope.changed_interpretations.add("× between spins is the cross product, not the scalar product.")
    components = []
    for first, second in ((1, 2), (2, 0), (0, 1)):
        cyclic = _multiply_values(left.components[first], right.components[second], scope)
        anticyclic = _multiply_values(left.components[second], right.components[first], scope)
        difference = _add_values([cyclic, _multiply_values(sp.S.NegativeOne, anticyclic, scope)])
        components.append(to_operator(difference))
    return SpinVector(tuple(components))


def _create_cross_product_error() -> InputError:
    return InputError("this cross product is ambiguous; put it in brackets, as in (S[j] × S[j+1])")


def _multiply_factors(signs: str, factors: list[Value], scope: Scope) -> Value:
    """Return the product of `factors`, each preceded by its character of `signs`, which is * or ×.

    A × between adjacent spin vectors is their cross product, and is evaluated first. Any other × is an
    ordinary product, and is refused if it lies between two vectors that would form a scalar product.
    """
    merged: list[tuple[str, Value]] = []
    follows_cross_product = False
    for sign, factor in zip(signs, factors, strict=True):
        previous_sign, previous = merged[-1] if merged else ("", None)
        if sign == "×" and isinstance(previous, SpinVector) and isinstance(factor, SpinVector):
            if follows_cross_product:
                raise _create_cross_product_error()
            merged[-1] = (previous_sign, _compute_cross_product(previous, factor, scope))
            follows_cross_product = True
        else:
            merged.append((sign, factor))
            follows_cross_product = False
    total = merged[0][1]
    has_cross_after_vector = False
    for sign, factor in merged[1:]:
        has_cross_after_vector = isinstance(total, SpinVector) and (has_cross_after_vector or sign == "×")
        if has_cross_after_vector and isinstance(factor, SpinVector):
            raise _create_cross_product_error()
        total = _multiply_values(total, factor, scope)
    return total


def _compute_adjoint(value: Value, scope: Scope) -> Value:
    """Return the Hermitian conjugate of `value`. Its symbols are taken as real, and recorded in `scope`."""
    if isinstance(value, SpinVector):
        return SpinVector(tuple(to_operator(_compute_adjoint(axis, scope)) for axis in value.components))
    if isinstance(value, tuple):
        return add_blocks(
            Block(
                block.sites,
                {(ket, bra): _compute_adjoint(entry, scope) for (bra, ket), entry in block.entries.items()},
            )
            for block in value
        )
    scope.real_symbols.update(symbol.name for symbol in value.free_symbols)
    try:
        return conjugate(value)
    except ValueError as error:
        raise InputError(f"the conjugate depends on a symbol's value: {quote_value(error)[1:-1]}") from None


def _is_adjoint_name(node: Node, scope: Scope) -> bool:
    """Return whether `node` is h.c., or is hc and the file gives that name no other meaning here."""
    is_shadowed = "hc" in scope.numbers or (scope.on_site and "hc" in scope.defined_names)
    return node.kind == "name" and (node.text == "h.c." or (node.text == "hc" and not is_shadowed))


def get_adjoint_sign(node: Node, scope: Scope) -> int:
    """Return 1 if `node` is a sum that ends in + hc, -1 if it ends in - hc, and 0 otherwise."""
    if node.kind != "sum":
        return 0
    last = node.children[-1]
    sign, name = (-1, last.children[0]) if last.kind == "negate" else (1, last)
    return sign if _is_adjoint_name(name, scope) else 0


def _check_shadowed_adjoint(node: Node, summands: list[Value], scope: Scope) -> None:
    """Check a sum `node` that ends in a parameter or operator named hc; do nothing for any other sum.

    If all `summands`, the values of its children, are scalars, a legacy form is recorded in `scope`.
    Otherwise InputError is raised.
    """
    if node.children[-1] not in ADJOINT_SUMMANDS:
        return
    advice = '"hc" is both a name of this file and the adjoint here; rename it, or write h.c. for the adjoint'
    if not all(isinstance(summand, sp.Expr) for summand in summands):
        raise InputError(advice)
    scope.record_legacy_form("hc is the parameter, not the adjoint.", advice)


def _evaluate_sum_with_adjoint(node: Node, sign: int, scope: Scope) -> Value:
    """Return A + `sign` * dag(A) for the sum `node`, A ± hc.

    A warning is added to `scope` if + hc doubles A or a summand of A that is already Hermitian.
    """
    has_several_summands = len(node.children) > 2
    body = replace(node, children=node.children[:-1]) if has_several_summands else node.children[0]
    if get_adjoint_sign(body, scope) and has_several_summands:
        raise InputError("hc may occur only once in a sum")
    summands = body.children if body.kind == "sum" and not get_adjoint_sign(body, scope) else ()
    values = {summand: evaluate_expression(summand, scope) for summand in summands}
    if summands:
        values[body] = _apply_operation(body, [values[summand] for summand in summands], scope)
    else:
        values[body] = evaluate_expression(body, scope)

    if sign > 0 and not _has_site_dependent_coefficient(node):  # at one j, a phase may be real by chance
        for summand in dict.fromkeys([*_split_summands(body, scope), body]):
            if _is_hermitian(
                values[summand] if summand in values else evaluate_expression(summand, scope), scope
            ):
                text = quote_value(format_expression(summand))
                scope.warnings.add(f"+ hc doubles {text}, which is Hermitian already.")

    adjoint = _compute_adjoint(values[body], scope)
    if sign < 0:
        adjoint = _apply_operation(Node("negate"), [adjoint], scope)
    return _apply_operation(node, [values[body], adjoint], scope)


def _is_hermitian(value: Value, scope: Scope) -> bool:
    """Return whether `value` is a nonzero operator that equals its adjoint."""
    if not isinstance(value, tuple) or not value:
        return False
    differences = (
        entry - adjoint_block.entries.get(words, 0)
        for block, adjoint_block in zip(value, to_operator(_compute_adjoint(value, scope)), strict=True)
        for words, entry in block.entries.items()
    )
    return all(difference.is_number and is_zero(difference) for difference in differences)


def _has_site_dependent_coefficient(node: Node) -> bool:
    """Return whether j occurs in `node` outside the site indices."""
    children = node.children[:1] if node.kind == "index" else node.children
    return node == SITE_NODE or any(map(_has_site_dependent_coefficient, children))


def _split_summands(node: Node, scope: Scope) -> list[Node]:
    """Return the summands of `node`, with scalar factors distributed over brackets."""
    if node.kind != "sum":
        return distribute_over_summands(node, lambda child: _split_summands(child, scope))
    if get_adjoint_sign(node, scope):
        return [node]
    return [summand for child in node.children for summand in _split_summands(child, scope)]


def distribute_over_summands(node: Node, split: Callable[[Node], list[Node]]) -> list[Node]:
    """Distribute `node` over the summands of its one child that contains operators.

    Args:
        node: A product, a negation or a sum A + hc. Any other node is returned alone, as is one in which
            the number of children with operators is not 1.
        split: Returns the summands of that child.

    Returns:
        One copy of `node` for each summand, with the summand in the position of the child.
    """
    operator_indices = [
        index
        for index, child in enumerate(node.children)
        if any(descendant.kind == "index" for descendant in child.iter_nodes())
    ]
    if node.kind not in ("product", "negate", "sum") or len(operator_indices) != 1:
        return [node]
    (index,) = operator_indices
    before, after = node.children[:index], node.children[index + 1 :]
    return [replace(node, children=(*before, summand, *after)) for summand in split(node.children[index])]
