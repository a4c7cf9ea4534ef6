"""Claims and proofs as text for people to read: LaTeX, Markdown, Unicode and ASCII.

escaping, phrases               escapes for users' text; phrases that several views share
symbol_table, typeset           the printed form of each name, site and level; expressions
relations, notation             verified equations among a claim's matrices; their names and tables
document, statement, sections   prose with mathematics; the theorem; the model and the state
proofs/                         a certificate with its proof, as a document
"""
