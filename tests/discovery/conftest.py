from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture(scope="session")
def executor():
    """One worker for all tests, so that the package is imported in a child process only once."""
    with ThreadPoolExecutor(1) as pool:
        yield pool
