"""Markers for tests that need an external program."""

import os
import shutil

import pytest

# In CI the test runs regardless, so that a missing program is a failure.
requires_pdflatex = pytest.mark.skipif(
    not shutil.which("pdflatex") and os.environ.get("CI") != "true", reason="needs pdflatex"
)
