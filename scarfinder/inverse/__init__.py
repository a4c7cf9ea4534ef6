"""Inverse problems, which solve for the Hamiltonian.

parents   every local term that keeps a given state an eigenstate
tuning    the couplings at which a family of models has exact eigenstates
"""
