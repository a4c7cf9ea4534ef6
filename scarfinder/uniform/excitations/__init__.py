"""Exact excitations of an exact bulk: quasi-particles, towers and manifolds.

A few sites of the bulk are replaced by an unknown block. The eigenvalue equation is then local, and linear in
the block. Its solutions are of three kinds.

    Exact at one momentum                  a quasi-particle    solver.py, quasi_particles.py, walls.py
    The same, at any particle number       a tower             tower_search.py, tower_equation.py
    Exact at every fixed position          a manifold          localised.py, manifolds.py

`probes.plan_probes` lists the searches for a bulk, and `search.run_probe` runs one and returns the types of
results.py. `fit.excitations` converts those to exact claims.
"""
