"""From floating-point states to exact claims. A fit is a guess, which only the prover turns into a result.

bulk.py, algebraic.py     the entry point for a bulk, and its steps for algebraic entries
pinning.py                from a fixed gauge to an isolated solution
integer_gauge.py          a gauge of small integers, by lattice reduction
coefficients.py           the numbers in a model's terms, and models with other coefficients
exact_arrays.py           conversions and rescaling of arrays of exact numbers
outcome.py                the result of a fit, and its status
precision.py              the loop that refines a solution until its numbers are recognised
exact_bulk.py             the exact cell, edges and energies
claims.py                 the claims on open chains and rings
symbolic/                 entries that are formulas in parameters or free symbols
excitations/              quasi-particles, towers and manifolds
"""
