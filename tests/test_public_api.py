"""The public names resolve, and tools can inspect them."""

import inspect

import pytest

import scarfinder


def iter_public_functions(name):
    """Yield the public function `name`, or the public methods of the class `name`."""
    value = getattr(scarfinder, name)
    yield value
    if inspect.isclass(value):
        members = inspect.getmembers(value, inspect.isroutine)
        yield from (
            member for key, member in members if not key.startswith("_") and hasattr(member, "__code__")
        )


@pytest.mark.parametrize("name", scarfinder.__all__)
def test_a_public_name_has_a_docstring_and_annotations_that_resolve(name):
    for function in iter_public_functions(name):
        assert inspect.getdoc(function), function
        inspect.signature(function)  # raises NameError for a type imported only under TYPE_CHECKING
