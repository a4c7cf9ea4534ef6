"""DMRG-S: shift-invert sweeps that take an MPS on a finite chain to the eigenstate nearest to an energy.

The method is that of Zhang, Yuan, Iadecola, Xu and Deng (arXiv:2211.05140).

A `*Chain` class is a sweep backend, which stores an MPS with its environments. Cut c is the bond after c
sites. A label is the state of the constraint's automaton that a bond index carries.

start                        one run, from its seed to a measured result
recipes, initial_states      the schedules of sweeps, and the random states that they start from
sweeps, solvers              the sweep driver, the stall test and the local solvers
problem, labelled_mps        the Hamiltonian and the states that the dense and compiled chains take
backends                     the choice between those two chains
compiled_chain, kernels      the chain for bond dimensions up to about ten, compiled by Numba
dense_chain                  the chain for bond dimensions in the tens
blocks/                      the chain for bond dimensions in the hundreds
fingerprints                 a gauge-invariant hash of a state
"""
