"""A claim's model and state as sections of a document, for proofs, notebooks, the site and LaTeX export.

The blocks contain placeholders such as @H and @psi, which `SymbolTable.substitute_roles` replaces. An entry
is one item of a list in the model file, such as `bulk`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import sympy as sp

from scarfinder.certify.verification import FERMION_CONVENTION
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.claim_tensors import Choices, Option, Tensor
from scarfinder.model.definitions import to_list
from scarfinder.model.model import Model
from scarfinder.model.site import Part
from scarfinder.model.syntax import parse_value, split_sites
from scarfinder.model.terms import Term
from scarfinder.render.document import (
    Display,
    DocumentBlock,
    UserText,
    estimate_width,
    make_heading,
    make_paragraph,
    map_markup,
    render_latex,
)
from scarfinder.render.notation import NamedValue, Notation
from scarfinder.render.phrases import KIND_DESCRIPTIONS, format_count, format_energy, join_phrases
from scarfinder.render.statement import classify_claim, describe_chains
from scarfinder.render.symbol_table import format_part_name, format_word_latex
from scarfinder.render.typeset import Precedence, Typesetter

_MAX_MATRIX_SIZE = 12  # a larger matrix is printed as its nonzero entries
_MAX_INLINE_TABLE_WIDTH = 400  # characters: longer tables of a state go to the appendix
_EDGE_SITES = {"left": "0", "right": "L - 1"}


def build_display(definitions: Iterable[NamedValue], typesetter: Typesetter) -> Display:
    """Return a `Display` with the equation name = value for each of `definitions`.

    A 1 × 1 matrix is printed as a scalar, and one larger than `_MAX_MATRIX_SIZE` as an equation per nonzero
    entry.
    """
    equations = []
    for name, value in definitions:
        if isinstance(value, str):
            equations.append(f"{name} = {value}")
        elif len(value) == len(value[0]) == 1:
            equations.append(f"{name} = {typesetter.format_number(value[0][0])}")
        elif max(len(value), len(value[0])) <= _MAX_MATRIX_SIZE:
            equations.append(f"{name} = {typesetter.format_matrix(value)}")
        else:
            for row_number, row in enumerate(value, 1):
                for column_number, entry in enumerate(row, 1):
                    if (text := typesetter.format_number(entry)) != "0":
                        equations.append(f"({name})_{{{row_number},{column_number}}} = {text}")
    return Display(equations)


def _get_entries(model: Model, key: str) -> list[str]:
    """Return the entries under `key` in the model file, as they are written."""
    return to_list(model.data.get(key, []))


def _format_entry_name(
    model: Model, key: str, index: int, site: int | str = "j", letter: str = "", summand: Sequence[str] = ()
) -> str:
    """Return the symbol of the entry `index` under `key` at `site`, such as h^{(2)}_j.

    The superscript numbers the entry if `key` has several, and then its `summand` if it is a sum(...). An
    edge term has its edge as the subscript. `letter` replaces the default: g for disorder, and otherwise h.
    """
    numbers = [str(index + 1)] if len(_get_entries(model, key)) > 1 else []
    numbers += summand
    name = letter or ("@g" if key == "disorder" else "@h")
    if numbers:
        name += f"^{{({','.join(numbers)})}}"
    subscript = rf"\text{{{key}}}" if key in _EDGE_SITES else site
    return f"{name}_{{{subscript}}}"


def format_term_name(model: Model, term: Term, site: int) -> str:
    """Return the symbol of `term` at `site`, as the section on the model defines it."""
    key, index, *summand = re.findall("^[a-z]+|[0-9]+", term.location.split()[0])
    return _format_entry_name(model, key, int(index), site, summand=summand)


def _describe_part(part: Part) -> str:
    """Return a noun phrase for `part` of a site, such as "a spin $1$" or "a fermion mode"."""
    match part.kind:
        case "spin":
            return f"a spin ${part.spin}$"
        case "boson":
            return f"up to {format_count(part.levels - 1, 'boson')}"
        case "fermion":
            return "a fermion mode"
    return f"{part.levels} levels"


def _describe_site(model: Model, typesetter: Typesetter) -> str:
    """Return the sentences that say what a site of `model` contains, and how its levels are named."""
    site, last_level = model.site, model.levels - 1
    parts = [
        f"{_describe_part(part)} (${format_part_name(part.name, site)}$)"
        if part.name
        else _describe_part(part)
        for part in site.parts
    ]
    text = rf"Each of the sites $j = 0, \dots, L - 1$ has {join_phrases(parts)}"
    if site.numbered or site.level_names == tuple(map(str, range(model.levels))):
        prefix = "" if site.parts[0].kind == "levels" else "with the levels "
        numbers = "0 and 1" if last_level == 1 else f"0 to {last_level}"
        order = "; level 0 has the lowest projection" if model.spin else ""
        return f"{text}, {prefix}{numbers}{order}."
    kets = join_phrases([rf"$|{typesetter.format_word([level])}\rangle$" for level in range(model.levels)])
    return f"{text}. Its levels are named by what they hold: {kets}, which the files number from 0."


def _describe_constraint(model: Model, typesetter: Typesetter) -> str:
    """Return the sentence that defines the projector Π, from the model's patterns and expressions."""
    entries = _get_entries(model, "forbid")
    words = (
        format_word_latex(split_sites(text, model.levels), model.level_names)
        for text in entries
        if "[" not in text
    )
    patterns = join_phrases([rf"$|{word}\rangle$" for word in words], "or")
    formulas = join_phrases(
        [f"${typesetter.format_expression(text)}$" for text in entries if "[" in text], "or"
    )
    clauses = []
    if patterns:
        clauses.append(f"that contains {patterns}")
    if formulas:
        clauses.append(f"on which some {formulas} is not zero")
    first_level = typesetter.format_word([0])
    wildcards = {rf"\overline{{{first_level}}}": f"any level but ${first_level}$", "{*}": "any level"}
    meanings = join_phrases(
        [f"${sign}$ is {meaning}" for sign, meaning in wildcards.items() if sign in patterns]
    )
    legend = f", where {meanings}" if meanings else ""
    return f"The projector $@Pi$ removes every configuration {', or '.join(clauses)}{legend}."


def _build_hamiltonian(model: Model, typesetter: Typesetter, boundary: str | None) -> list[Display]:
    """Return two displays: the H of `model` as a sum of named terms, and the definition of each term.

    The edge terms are omitted if `boundary` is "ring". `typesetter` formats the expressions.
    """
    keys = ("bulk", "disorder", *(() if boundary == "ring" else _EDGE_SITES))
    site_terms, edge_terms, definitions = [], [], []
    for key in keys:
        for index, text in enumerate(_get_entries(model, key)):
            name = _format_entry_name(model, key, index)
            definitions.append(f"{name} = {typesetter.format_expression(text, _EDGE_SITES.get(key))}")
            if key in _EDGE_SITES:
                edge_terms.append(name)
            elif key == "disorder":
                site_terms.append(f"{_format_entry_name(model, key, index, letter='@xi')} {name}")
            else:
                site_terms.append(name)
    summand = rf"\big({' + '.join(site_terms)}\big)" if len(site_terms) > 1 else site_terms[0]
    total = " + ".join([*edge_terms, rf"\sum_j {summand}"])
    return [
        Display([rf"@H = @Pi \Big({total}\Big) @Pi" if model.forbid else f"@H = {total}"]),
        Display(definitions),
    ]


def _describe_operators_and_parameters(model: Model, typesetter: Typesetter) -> list[str]:
    """Return clauses that define the fixed parameters, and the built-in operators whose conventions vary."""
    symbols, first_level = typesetter.symbols, typesetter.format_word([0])
    built_in = {
        name: latex for name, latex in symbols.operators.items() if name not in symbols.defined_operators
    }
    lowest = "the lowest level of a part" if len(model.site.parts) > 1 else f"the level ${first_level}$"
    meanings = {
        "P": f"projects on {lowest}",
        "n": f"is 0 on {lowest} and 1 on the others",
        "C": "annihilates a fermion",
        "B": "annihilates a boson",
        "N": "counts the particles",
    }
    clauses = [f"${built_in[name]}$ {meaning}" for name, meaning in meanings.items() if name in built_in]
    nodes = (node for term in model.terms for node in parse_value(term.text).iter_nodes())
    if any(node.kind == "text" and re.search("[*xX]", node.text) for node in nodes):
        clauses.append(
            rf"in a ket, $*$ is any level and $\overline{{{first_level}}}$ any but ${first_level}$, "
            "left as it is"
        )
    if pauli := [f"${built_in[axis]}$" for axis in "XYZ" if axis in built_in]:
        predicate = "are Pauli matrices" if len(pauli) > 1 else "is a Pauli matrix"
        sign_convention = f", with ${built_in['Z']} = -1$ on {lowest}" if "Z" in built_in else ""
        clauses.append(f"{join_phrases(pauli)} {predicate}{sign_convention}")
    for name, value in model.parameters.items():
        if name not in model.symbols:
            clauses.append(f"${typesetter.format_number(name)} = {typesetter.format_number(value)}$")
    return clauses


def _describe_summation(model: Model, boundary: str | None) -> str:
    """Return the sentences on the range of the sum in H, for `boundary` "ring", "open", or None for both."""
    if boundary == "ring":
        return "The sum runs round the ring."
    if boundary == "open":
        return "The sum has each term that fits on the chain."
    edges = ", and the edge terms" if model.left or model.right else ""
    return f"On a ring the sum runs all the way round. An open chain has each term that fits on it{edges}."


def build_model_section(
    model: Model, typesetter: Typesetter, boundary: str | None = None
) -> Iterator[DocumentBlock]:
    """Yield the blocks that define `model`, for `boundary` "ring", "open", or None for both."""
    yield make_paragraph(f"{_describe_site(model, typesetter)} The Hamiltonian is")
    yield from _build_hamiltonian(model, typesetter, boundary)
    sentences = [_describe_summation(model, boundary)]
    if any(term.entry for term in model.terms):
        sentences.append(
            "Where a definition is itself a sum, its summands are separate terms, numbered in order."
        )
    if model.disorder:
        sentences.append("The coefficients $@xi$ are any real numbers.")
    if model.forbid:
        sentences.append(_describe_constraint(model, typesetter))
    if model.has_fermions:
        sentences.append(FERMION_CONVENTION)
    operators = [
        NamedValue(
            typesetter.symbols.operators[name],
            value if isinstance(value, list) else typesetter.format_expression(value, defined_name=name),
        )
        for name, value in model.data.get("operators", {}).items()
    ]
    clauses = _describe_operators_and_parameters(model, typesetter)
    if any("underline" in str(operator.value) for operator in operators):
        clauses.append("an underlined operator is the built-in one")
    if operators:  # the sentence continues with their display
        sentences.append(f"Here {'; '.join(clauses)}; and" if clauses else "Here")
    elif clauses:
        sentences.append(f"Here {'; '.join(clauses)}.")
    yield make_paragraph(" ".join(sentences))
    if operators:
        yield build_display(operators, typesetter)
    if model.legacy_form_notes:
        yield make_paragraph(UserText(" ".join(model.legacy_form_notes)))


def build_title_section(claim: Claim) -> list[DocumentBlock]:
    """Return the title of a document about `claim`, and the description of its model if there is one."""
    model, kind = claim.model, KIND_DESCRIPTIONS[classify_claim(claim)].capitalize()
    blocks: list[DocumentBlock] = [make_heading(f"{kind} of ", UserText(model.name[:200]), level=1)]
    if model.description.strip():
        blocks.append(make_paragraph(UserText(model.description[:2000])))
    return blocks


def _build_amplitude(notation: Notation) -> Iterator[DocumentBlock]:
    """Yield the definition of the state in terms of its tensors, its momentum and its choices."""
    claim, typesetter = notation.claim, notation.typesetter
    sentences = []
    if claim.momentum is None:
        yield make_paragraph("The amplitude of a configuration $@sigma$ is")
        yield Display([rf"@psi(@sigma) = {notation.format_amplitude()}"])
    else:
        phase = notation.format_phase(typesetter.format_role("t"))
        momentum = typesetter.format_number(claim.momentum)
        yield make_paragraph("The state is a sum over the translations of a matrix product state $@Phi$:")
        yield Display([rf"@psi = \sum_{{@t = 0}}^{{L - 1}} {phase} \, @T^{{@t}} @Phi"])
        yield Display([f"@k = {momentum}", f"@Phi(@sigma) = {notation.format_amplitude()}"])
        translated = "each creation operator" if claim.model.has_fermions else "every site"
        sentences.append(f"The translation $@T$ moves {translated} one step to the right.")
    if len(claim.cell) > 1 or claim.head or claim.tail:
        cell = " ".join(map(notation.format_tensor, notation.list_keys("cell")))
        sentences.append(f"The cell ${cell}$ is repeated.")
    if claim.has_choices:
        sentences.append("Each choice $@c$ is made freely, and adds an energy of its own:")
    if sentences:
        yield make_paragraph(" ".join(sentences))
    if claim.has_choices:
        yield build_display(notation.list_choice_energies(), typesetter)


def _can_print_inline(displays: Iterable[Display]) -> bool:
    """Return whether `displays` are short enough for the main text, rather than the appendix."""
    widths = (estimate_width(equation) for display in displays for equation in display.equations)
    return sum(widths) <= _MAX_INLINE_TABLE_WIDTH


def build_state_section(
    notation: Notation, appendix: list[DocumentBlock] | None = None
) -> Iterator[DocumentBlock]:
    """Yield the blocks that define the amplitude and the matrices of the claim of `notation`.

    Unless `appendix` is None, tables that are too long are appended to that list instead of being yielded.
    Those of the head, tail and boundary vectors move first, and those of the cell only if they alone are too
    long.
    """
    yield from _build_amplitude(notation)
    cell, ends = (
        [build_display(table, notation.typesetter) for table in tables]
        for tables in (notation.build_cell_tables(), notation.build_end_tables())
    )
    if appendix is None or _can_print_inline(cell + ends):
        yield make_paragraph("The matrices that are not zero are")
        yield from cell + ends
        return
    if _can_print_inline(cell):
        yield make_paragraph(
            "The appendix has the matrices at the ends. Those of the cell that are not zero are"
        )
        yield from cell
        deferred = ends
    else:
        yield make_paragraph("The appendix lists the matrices.")
        deferred = cell + ends
    appendix += [make_paragraph("Those that are not zero are", lead="The state's matrices"), *deferred]


def build_relations_section(relations: Sequence[str], lead: str = "") -> list[DocumentBlock]:
    """Return an introduction with the bold `lead` and a display of the typeset `relations`, or [] if none."""
    if not relations:
        return []
    return [make_paragraph("The matrices of the cell satisfy", lead=lead), Display(relations)]


def build_roots_section(typesetter: Typesetter) -> list[DocumentBlock]:
    """Return the definitions of the roots that `typesetter` has named. Call this after all other sections.

    The list is empty if it has named no root.
    """
    definitions = typesetter.list_root_definitions()
    return [make_paragraph(f"Throughout, {join_phrases(definitions)}.")] if definitions else []


def _substitute_symbols(claim: Claim, values: Mapping[sp.Symbol, sp.Expr]) -> Claim:
    """Return `claim` with `values` for some of its symbols, in its tensors, its energies and its model."""

    def substitute_option(option: Option) -> Option:
        matrices = {word: matrix.xreplace(values) for word, matrix in option.tensor.matrices.items()}
        return Option(Tensor.from_matrices(matrices), option.energy.xreplace(values))

    def substitute_tensors(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        substituted = (Choices(tuple(map(substitute_option, tensor.options))) for tensor in tensors)
        return cast(tuple[Tensor, ...], tuple(substituted))  # a claim accepts either

    def substitute_vector(vector: tuple[sp.Expr, ...] | None) -> tuple[sp.Expr, ...] | None:
        return tuple(entry.xreplace(values) for entry in vector) if vector else None

    parameters = {
        symbol.name: value for symbol, value in values.items() if symbol.name in claim.model.symbols
    }
    remaining_symbols = set(claim.model.symbols) - set(parameters)
    return replace(
        claim,
        model=claim.model.with_parameters(parameters).with_symbols(remaining_symbols),
        energy=claim.energy.xreplace(values),
        tower=claim.tower and replace(claim.tower, spacing=claim.tower.spacing.xreplace(values)),
        head=substitute_tensors(claim.head),
        cell=substitute_tensors(claim.cell),
        tail=substitute_tensors(claim.tail),
        left=substitute_vector(claim.left),
        right=substitute_vector(claim.right),
    )


def render_claim_latex(
    claim: Claim, length: int | None, values: Mapping[sp.Symbol, sp.Expr], member: int | None
) -> str:
    """Return a standalone LaTeX document that defines `claim`.

    Args:
        claim: The claim, which need not be true.
        length: The one chain length to state the energy for, or None for all.
        values: Values for some of the claim's symbols.
        member: The one power of a tower's symbol to state the energy for, or None for all.
    """
    notation = Notation(_substitute_symbols(claim, values) if values else claim)
    claim, typesetter = notation.claim, notation.typesetter
    energy = claim.energy if length is None else claim.energy.subs(LENGTH, length)
    subject, spacing = "the state", None
    if claim.tower:
        power = typesetter.format_role("n") if member is None else member
        symbol = typesetter.format_number(claim.tower.symbol, Precedence.ATOM)
        subject = f"the coefficient of ${symbol}^{{{power}}}$"
        if member is None:
            spacing = claim.tower.spacing
        else:
            energy += claim.tower.spacing * member
    chains = describe_chains(claim, typesetter, length)
    formula = format_energy(typesetter, energy, spacing, claim.has_choices)
    sentences = [f"On the {chains}, {subject} has the energy $@E = {formula}$."]
    for symbol, value in values.items():
        sentences.append(f"Here ${typesetter.format_number(symbol)} = {typesetter.format_number(value)}$.")
    blocks = [
        *build_title_section(claim),
        *build_model_section(claim.model, typesetter, claim.boundary),
        *build_state_section(notation),
        *build_relations_section(notation.format_relations()),
        make_paragraph(" ".join(sentences)),
        *build_roots_section(typesetter),
    ]
    return render_latex(map_markup(blocks, notation.symbols.substitute_roles))
