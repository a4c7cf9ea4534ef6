"""Hamiltonians from and to TeNPy and QuSpin.

On import, a library's terms on one finite chain become products of named operators (`factors`). Their floats
are made exact (`coefficients`), and their periodic part and edge terms are recognised (`periodic_terms`).
On export, each matrix element becomes a product of one-site operators, so that the other library supplies
the fermion signs.
"""
