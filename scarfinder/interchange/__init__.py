"""States and Hamiltonians to and from NumPy, TeNPy, quimb, ITensor, QuSpin and LaTeX.

An MPS always has its levels in the model's order, m = -s first. Each function converts to or from the other
library's order. The libraries are optional, and are imported only where they are used.
"""
