"""Views of catalogue entries. `document` assembles an entry's content, and each view formats it."""
