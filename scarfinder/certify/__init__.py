"""Proofs at every chain length: deciding a claim, and verifying a certificate.

Trusted, together with `scarfinder.kernel`:
    theorem          a claim as the kernel's explicit data
    meaning          the values of the theorem's generators, which tie that data to the text
    verification     the whole check of a certificate, and the statement that it proves

Not trusted, since whatever they produce is verified:
    decision         `prove` and `narrow`
    prover           the search for witnesses and for failing configurations
    counterexample   the independent confirmation of a failure
    builder          the generators, balls and theorem of a new certificate
    migration        certificates of format version 1
    certificate      the file, `verify`, and the standalone checker
    witness_summary  witnesses in SymPy's numbers, for readable proofs
    zero_modes       projected products of local zero modes
"""
