"""From the results of `scarfinder.uniform.excitations` to exact claims.

dispatch.py                         the entry point
refinement.py                       blocks on an exact bulk, at high precision
quasi_particles.py                  quasi-particles and bands, on a bulk or on a tower
manifolds.py                        claims with choices
towers.py                           towers, fitted as formulas in w
"""
