"""Exact diagonalisation of short chains: symmetries, sectors, level statistics and verdicts.

hamiltonian              the sparse matrix of Π H Π, and the Hilbert space that it acts on
symmetry_sectors         lattice symmetries, and the blocks of a Krylov sector
level_statistics         spacing ratios within symmetry sectors
multiplets               eigenstates that on-site charges alone determine
short_chains             a claim's eigenstates on a chain that can be diagonalised
long_chains              its entanglement spectrum and correlation length
measurements             the quantities that tell a scar from other eigenstates
evidence                 the verdict, from `compute_evidence`; `evidence_format` has its result types
onsite_symmetry          on-site symmetries of a model, and the model in their basis
fragmentation            small Krylov sectors
product_state_spectrum   the levels on which a product state has weight
"""
