"""Solving for couplings: the points of a family of models at which exact states exist.

    family ──► solver ──► states, quasi_particles ──► loci ──► jobs, landscape ──► results ──► report

The couplings are unknowns of the local equation, beside the tensors. A solution persists on a *locus* of
couplings: a point, a curve, a surface, or the whole space. Each locus gets exact equations and one exact
*member*, which is an ordinary model, to be fitted and proved like any other.
"""
