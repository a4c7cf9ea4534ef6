"""The catalogue of certified states: ids, storage, browsing, checking, export and views.

    identity, probes     The id of a state
    spans, samples       Whether one claim's states lie in the span of another's
    writer               From a certificate to a stored entry; `literature` and `refresh` use it
    store, layout        A results directory; `entry_file`, `candidate` and `migration` are its formats
    integrity, audit     The quick check of an entry's checksums, and the full check of its certificate
    catalogue            The public `Catalogue`, with `filters`, `groups` and `export`
    views/               Entries in the terminal, in notebooks and on the static site

Listing entries must import neither SymPy nor NumPy, so the modules involved import them in functions.
"""
