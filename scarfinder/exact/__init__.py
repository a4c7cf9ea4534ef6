"""Exact numbers, with no physics.

roots        isolation of the complex roots of integer polynomials
balls        rigorous numerical evaluation of SymPy numbers, in ball arithmetic
atoms        a scalar as a rational function of principal powers
extension    arithmetic in a tower of algebraic extensions
field        the exact field that contains given scalars
predicates   exact tests for zero and for realness, and complex conjugation
linear       sparse vectors over a field: echelon form and null spaces
recognition  recognition of exact numbers from floats and from many digits
"""
