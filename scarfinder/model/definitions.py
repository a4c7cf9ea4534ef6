"""The lists and tables in the content of a model file, and the parameters and operators that they define.

A heading is the name of a TOML table, such as [parameters]. A top-level key that is typed below a heading
becomes an entry of that table, and is refused as misplaced.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy as sp

from scarfinder.errors import InputError, format_suggestion, locate_errors, quote_value
from scarfinder.model import limits
from scarfinder.model.expressions import Scope, evaluate_on_site, to_operator
from scarfinder.model.operators import Operator
from scarfinder.model.scalars import evaluate_scalar, normalise_name, parse_scalar, to_file_value
from scarfinder.model.site import (
    OperatorDefinition,
    Site,
    SpinVector,
    build_site_operators,
    embed_part_operator,
    is_part_kind,
)
from scarfinder.model.syntax import GREEK_LOOKALIKES, NAME, Node, parse_value
from scarfinder.model.terms import check_sum_indices, expand_sums

LABEL_KEYS = ("version", "name", "description")  # these do not affect the Hamiltonian
SITE_KEYS = ("spin", "levels", "site")
TERM_KEYS = ("bulk", "left", "right", "disorder")
MODEL_KEYS = (*LABEL_KEYS, *SITE_KEYS, "forbid", *TERM_KEYS, "disorder_seed", "parameters", "operators")
_RESERVED_KEYS = ("forbid", "bulk", "left", "right", "parameters", "operators")  # never a parameter's name
_MAX_DATA_DEPTH = 8


def check_file_data(value: object, depth: int = 0) -> None:
    """Raise InputError if the parsed file content `value` cannot be written to a file or a message.

    That is the case if it is nested too deeply, or contains an integer above the size limit or a Unicode
    surrogate. `depth` is the nesting depth of the recursion.
    """
    if depth > _MAX_DATA_DEPTH:
        raise InputError("the brackets are nested too deeply")
    if isinstance(value, Mapping):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        limits.add_steps(len(value))
        for item in value:
            check_file_data(item, depth + 1)
    elif isinstance(value, int) and value.bit_length() > 4 * limits.MAX_DIGITS:
        raise limits.create_size_error()
    elif isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise InputError(f"{quote_value(value)} is not valid Unicode")


def to_list(value: object) -> list[Any]:
    """Return a list or tuple as a list, and any other `value` as a list of one item."""
    return list(value) if isinstance(value, list | tuple) else [value]


def read_list[Item](
    data: Mapping[str, Any], key: str, parse_entry: Callable[[object, str], Iterable[Item]]
) -> tuple[Item, ...]:
    """Return the concatenated results of `parse_entry(entry, location)` for the entries of `data[key]`.

    `location` is such as "bulk[0]". A single value counts as a list of one entry, and a missing key as none.

    Raises:
        InputError: If there are more than MAX_TERMS entries or results.
    """
    entries = to_list(data.get(key, []))
    if len(entries) > limits.MAX_TERMS:
        raise InputError(f"more than the limit of {limits.MAX_TERMS} entries", place=key)
    items: list[Item] = []
    for index, entry in enumerate(entries):
        with locate_errors(place=f"{key}[{index}] = {quote_value(entry)}"):
            items += parse_entry(entry, f"{key}[{index}]")
            if len(items) > limits.MAX_TERMS:
                raise InputError(f"written out, this is more than the limit of {limits.MAX_TERMS} entries")
    return tuple(items)


def read_text_key(data: Mapping[str, Any], key: str, default: str) -> str:
    """Return the string under `key`, or `default` if the key is absent."""
    text = data.get(key, default)
    if not isinstance(text, str) or len(text) > limits.MAX_EXPRESSION_CHARACTERS:
        raise InputError(
            f"expected text in quotes, of at most {limits.MAX_EXPRESSION_CHARACTERS:,} characters", place=key
        )
    return text


def _create_misplaced_key_error(key: str, heading: str) -> InputError:
    return InputError(f"move {key} above [{heading}]: what follows a heading belongs to it", place=heading)


def _is_top_level_key(name: str, value: object, data: Mapping[str, Any]) -> bool:
    """Return whether `name = value`, found under a heading of `data`, must be a misplaced top-level key."""
    if name in SITE_KEYS:
        return data.keys().isdisjoint(SITE_KEYS)
    return name in _RESERVED_KEYS or (name == "disorder" and "[j" in str(value))


def reject_misplaced_model_keys(data: Mapping[str, Any]) -> None:
    """Raise InputError if a table of `data` has an entry that is named like a top-level key and is unused.

    A part under [site], such as left = "spin 1/2", is accepted even if no term uses it.
    """
    headings = ("site", "parameters", "operators")
    tables = {heading: data[heading] for heading in headings if isinstance(data.get(heading), dict)}
    expressions = [data.get(key, "") for key in ("forbid", *TERM_KEYS)]
    for heading in tables.keys() - {"site"}:
        expressions += [value for name, value in tables[heading].items() if name not in LABEL_KEYS]
    used_names = {name for text in sp.flatten(expressions) for name in NAME.findall(str(text))}
    if data.get("disorder"):
        used_names.discard("disorder_seed")
    for heading, table in tables.items():
        for name, value in table.items():
            is_part = heading == "site" and name not in LABEL_KEYS and is_part_kind(value)
            if name in MODEL_KEYS and name not in used_names and not is_part:
                raise _create_misplaced_key_error(name, heading)


def read_table(data: Mapping[str, Any], heading: str) -> dict[str, Any]:
    """Return `data[heading]`, or {} if it is absent, with each key passed through `normalise_name`.

    Raises:
        InputError: If it is not a table, is too long, or has an invalid, duplicate or top-level key.
    """
    table = data.get(heading, {})
    if not isinstance(table, dict) or len(table) > limits.MAX_TERMS:
        raise InputError(f"expected a table [{heading}] of at most {limits.MAX_TERMS} entries", place=heading)
    normalised = {}
    for name, value in table.items():
        if _is_top_level_key(name, value, data) and (heading != "site" or "[" in str(value)):
            raise _create_misplaced_key_error(name, heading)
        with locate_errors(place=f"{heading}.{name}"[:80]):
            normalised_name = name if name == "L" and heading != "parameters" else normalise_name(name)
            if normalised_name in normalised:
                raise InputError("this name is given twice")
            normalised[normalised_name] = value
    return normalised


def apply_overrides(data: Mapping[str, Any], overrides: Mapping[str, object]) -> dict[str, Any]:
    """Return a copy of a model's `data` in which `overrides` set parameters, or the `disorder_seed`.

    Raises:
        InputError: If a name in `overrides` is neither.
    """
    if not overrides:
        return dict(data)
    parameters = read_table(data, "parameters")
    for name, value in overrides.items():
        name = name.translate(GREEK_LOOKALIKES)
        value = to_file_value(value)
        if name in parameters:
            parameters[name] = value if isinstance(value, int | str) else str(value)
        elif name == "disorder_seed" and data.get("disorder"):
            data = {**data, name: value}
        else:
            listing = f"; its parameters are {', '.join(parameters)}" if parameters else ""
            hint = format_suggestion(name, parameters) or listing
            raise InputError(f"the model has no parameter {quote_value(name)}{hint}")
    return {**data, "parameters": parameters}


def find_free_names(node: Node) -> set[str]:
    """Return the names of scalars and operators in `node`, except those that root and sum bind."""
    if node.kind == "name":
        return {node.text}
    names_by_child = [find_free_names(child) for child in node.children]
    if node.is_call("root"):
        names_by_child[0].discard("x")
    elif node.is_call("sum") and len(names_by_child) > 1:
        body_names, index_names, *bound_names = names_by_child
        names_by_child = [body_names - index_names, *bound_names]
    elif node.kind == "index":  # an index that is one name is j or a part
        names_by_child = names_by_child[: 1 if node.children[1].kind == "name" else 2]
    return set().union(*names_by_child)


def _sort_by_dependency(table: Mapping[str, Any], heading: str) -> list[str]:
    """Return the names of the `table` under `heading`, each after the names that its definition uses."""
    dependencies: dict[str, list[str]] = {}
    for name, value in table.items():
        with locate_errors(place=f"{heading}.{name}"):
            is_matrix = heading == "operators" and isinstance(value, list | tuple)
            used_names = [] if is_matrix else sorted(find_free_names(parse_value(value)))
        # An operator may be defined from the built-in one of its own name, as in Z = "-Z".
        dependencies[name] = [other for other in used_names if other in table and other != name]
    try:
        return list(TopologicalSorter(dependencies).static_order())
    except CycleError as error:
        raise InputError(f"circular definition: {' -> '.join(error.args[1])}", place=heading) from None


def read_parameters(data: Mapping[str, Any], symbols: tuple[str, ...]) -> dict[str, sp.Expr]:
    """Return the exact value of each parameter in a model's `data`. Those in `symbols` stay symbolic."""
    table = read_table(data, "parameters")
    for name in symbols:
        if name not in table:
            raise InputError(
                f"the model has no parameter {quote_value(name)}{format_suggestion(name, table)}"
            )
    values: dict[str, sp.Expr] = {}
    for name in _sort_by_dependency(table, "parameters"):
        with locate_errors(place=f"parameters.{name}"):
            values[name] = sp.Symbol(name) if name in symbols else parse_scalar(table[name], values)
    return {name: values[name] for name in table}


def _parse_operator_matrix(rows: list[Any] | tuple[Any, ...], scope: Scope) -> Operator:
    """Return the operator whose matrix on the scope's part, or on the whole site, has these `rows`."""
    size = scope.levels
    if len(rows) != size or any(not isinstance(row, list | tuple) or len(row) != size for row in rows):
        part_sizes = [part.levels for part in scope.site.parts]
        fits_a_part = scope.part_index is None and len(part_sizes) > 1 and len(rows) in part_sizes
        hint = ", or the name of a part after j" if fits_a_part else ""
        raise InputError(f"expected a matrix of {size} rows of {size} entries{hint}")
    matrix = {
        (bra, ket): evaluate_scalar(parse_value(entry), scope.numbers)
        for bra, row in enumerate(rows)
        for ket, entry in enumerate(row)
    }
    return embed_part_operator(matrix, scope.site, scope.part_index)


def _parse_operator(definition: object, scope: Scope) -> Operator | SpinVector:
    """Return the operator of one `definition` under [operators]: a matrix, or an on-site expression."""
    if isinstance(definition, list | tuple):
        return _parse_operator_matrix(definition, scope)
    node = parse_value(definition)
    check_sum_indices(node, scope)
    value = evaluate_on_site(expand_sums(node, scope.numbers), scope)
    if isinstance(value, SpinVector):
        return value
    operator = to_operator(value)
    if any(block.sites not in ((), (0,)) for block in operator):
        raise InputError("an operator defined here acts on one site; write a longer ketbra in the term")
    return operator


def read_scope(data: Mapping[str, Any], site: Site, parameters: dict[str, sp.Expr], strict: bool) -> Scope:
    """Return the scope of a model's terms: `parameters`, the operators of `site` and those in `data`.

    Each definition under [operators] is evaluated for the whole site and for each part, and must be valid for
    at least one of them. With `strict`, a legacy form raises InputError.
    """
    operators = dict(build_site_operators(site))
    table = read_table(data, "operators")
    scope = Scope(site, parameters, operators, frozenset(table), strict=strict)
    part_indices = range(len(site.parts)) if site.parts[0].name else ()
    for name in _sort_by_dependency(table, "operators"):
        definitions: dict[int | None, OperatorDefinition] = {}
        for part_index in (None, *part_indices):
            part_scope = replace(scope, on_site=True, part_index=part_index, current_definition=name)
            try:
                definitions[part_index] = _parse_operator(table[name], part_scope)
            except InputError as error:
                definitions[part_index] = error
        if all(isinstance(definition, InputError) for definition in definitions.values()):
            raise InputError(str(definitions[None]), place=f"operators.{name}")
        for part_index, definition in definitions.items():
            is_error = isinstance(definition, InputError)
            operators[name, part_index] = InputError(f"in {name}, {definition}") if is_error else definition
    return scope
