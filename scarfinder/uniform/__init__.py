"""The search for uniform MPS that solve the local equation, and so are eigenstates at every length.

equation, edges                   the equation in the bulk, and at the ends of an open chain
polynomials, elimination          matrix polynomials with their Jacobians; the same with B eliminated
newton, solver, refinement        Levenberg-Marquardt; in double precision; in arbitrary precision
schedule, starts                  which ansatz to try next; one batch of random starts
symmetric_ansatz, supports        tensors that respect a symmetry; large χ by linear algebra
finite_states                     from a finite MPS to the cell that repeats in it
reduction, fingerprints, gauge    irreducible solutions; their gauge-invariant keys; their fixed gauges
partners, subspaces               images under symmetries; linear algebra on subspaces
excitations/                      quasi-particles, towers and manifolds on an exact bulk

A tensor has the legs (left, level, right). A word is the tuple of levels on consecutive sites. A is a tensor
of the cell, B is the current and e is the energy density, as `equation` defines them. To polish an
approximate solution is to converge it to double precision by Newton's method.
"""
