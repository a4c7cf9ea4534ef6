"""The parent Hamiltonians of an exact state: every local term whose sum over sites has it as an eigenstate.

With the state fixed, (H - E)ψ = 0 is linear in the matrix elements of the term and in E. Its amplitudes on
sampled configurations are equations that every parent satisfies, so their exact null space contains all
parents. The prover then shows that each basis vector of that space is a parent at every length.

unknowns       the Hermitian matrix elements, and the linear relations among their sums on a long chain
chain_states   the state on one chain, as a sparse matrix for each site and level
equations      the amplitudes of (H - E)ψ, and a sparse basis of their null space
notation       that basis as the terms of a model file, and the claim that goes with it
pipeline       the public function `parents`, which solves and proves
"""
