"""Scar towers as matrix product states: the eigenstates that overlap an initial product state.

The method is that of Zhang, Yuan, Iadecola, Xu and Deng (arXiv:2211.05140). A level is an energy level of
the tower. Unless a docstring says otherwise, energies are reduced: (E - centre) / unit, where `centre` is the
initial state's energy and `unit` is the largest off-diagonal element of H.

run, schedule, budget                    `tower`, its jobs, and its time and memory limits
problem, initial_state, setup            the chain, its initial state, and the cost of its operators
forward_scattering, blockade             approximate levels
levels                                   which levels make up the tower, and where each starts
symmetries                               the mirror and the translation
convergence, sweep_job                   DMRG-S for one state, one sweep a job
checkpoint, checkpoint_store, migration  stored states
result                                   the tower and its warnings
analysis, subspace                       tables of observables and dynamics
report, figures                          CSV files and figures
"""
