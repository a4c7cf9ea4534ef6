"""Exact models and claims: from the text of their files to terms, constraints and tensors.

syntax, scalars, expressions   parse an expression, and evaluate it to a number or an operator
site, operators, terms         the Hilbert space of a site, exact sparse operators, and the terms of H
definitions, model             the parameters and operators of a model file, and the Model
claim_tensors, claim, lengths  the Claim, its tensors, and the chain lengths that it covers
io, builtin                    loading and saving files, and the built-in models
constraints, automaton, basis  forbidden patterns, their automaton, and the allowed configurations
connections                    the matrix elements of H between configurations
energy_frame, charges          the constant and the unit of H, and its conserved charges
hermiticity, limits            checks that refuse a file
diagnostics, report            warnings, and the output of `scarfinder model check`

A legacy form is an ambiguous notation that is refused in a user's file, and accepted in a stored model: one
inside a certificate or a catalogue. docs/formats.md lists them.
"""
