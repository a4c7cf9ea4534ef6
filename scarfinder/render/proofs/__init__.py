"""Readable proofs of a certificate's theorem. `explanation` selects among the arguments."""
