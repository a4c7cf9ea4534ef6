"""Floating-point tensors: matrix product states and operators, and the linear algebra that they need.

Leg order, everywhere in the project:

    MPS tensor (left, level, right)        MPO tensor (left, right, out, in)

        left --A-- right                            out
               |                                     |
             level                            left --W-- right
                                                     |
                                                     in

The end bonds of a finite chain have dimension 1. A ring is stored as an open chain whose bonds also carry the
index that closes the trace. In the index of a state vector, site 0 is the most significant digit.
"""
