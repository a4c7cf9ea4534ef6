"""States as formulas: in transcendental coefficients, the model's parameters, or a family's free symbols.

All three follow one numerical solution as some variables change, refine it to a hundred digits at a few
points, and interpolate each entry. The results are guesses, which the prover decides.

    lifting.py, widening.py       the entry points
    variables.py                  coefficients as rational functions of a few generators
    ansatz.py                     a claim's entries as unknowns, and its amplitudes as functions of them
    equations.py                  the eigenvalue equation on sampled configurations
    continuation.py, problem.py   following one solution, and isolating it
    interpolation.py, formulas.py from samples to polynomial relations, and from those to formulas
"""
