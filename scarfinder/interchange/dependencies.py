"""The import of optional libraries."""

from importlib import import_module
from types import ModuleType

from scarfinder.errors import InputError


def import_optional(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an InputError that names the `extra` of scarfinder that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f'this needs {module.split(".")[0]}: pip install "scarfinder[{extra}]"') from None
