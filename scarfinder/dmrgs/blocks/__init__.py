"""A chain for bond dimensions in the hundreds: block-sparse on both sides of each cut, contracted by BLAS.

labels, operators    the blocks that the constraint allows, and the operator bases in them
contraction          a polynomial in H applied to a two-site tensor
environment, chain   the renormalised basis of one side of a cut, and the swept state
"""
