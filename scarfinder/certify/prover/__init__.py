"""The search for witnesses and for failing configurations. None of it is trusted: its results are verified.

chain        a claim over its exact field
encoding     witnesses and their numbers, as a certificate stores them
tree_search  the deadline, and a search over words that skips linearly dependent branches
windows      runs of a few tensors, and the part of H - E that acts on each
telescoping  a local identity that proves the eigenvalue equation
momentum     the local identity for a sum over translations
span         the closed span, which decides the eigenvalue equation
definition   ψ and H on one chain, configuration by configuration
nonzero      witnesses that ψ ≠ 0, from geometric sequences of overlaps
recurrences  witnesses that ψ ≠ 0, from polynomial and growing sequences
"""
