"""Making an Equinox module without its constructor."""

from typing import Any, TypeVar

Module = TypeVar("Module")


def assembled(kind: type[Module], fields: dict[str, Any]) -> Module:
    """With exactly these fields: none is checked, converted or moved to the device."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module
