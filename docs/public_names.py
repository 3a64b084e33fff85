"""The public interface, as the API reference shows it and the tests record it."""

import functools
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import motusjax as mj

_PROPERTIES = (property, functools.cached_property)


def public_names(module: ModuleType = mj, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each public function and class with its dotted name, the top level first."""
    items = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    yield from ((prefix + name, item) for name, item in items.items() if not inspect.ismodule(item))
    for name, item in items.items():
        if inspect.ismodule(item):
            yield from public_names(item, f"{prefix}{name}.")


def public_members(kind: type) -> dict[str, Any]:
    """Methods and properties, with those inherited from private classes."""
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("motusjax")]
    own = [owner for owner in owners if owner is kind or owner.__name__ not in mj.__all__]
    found = {name: item for owner in reversed(own) for name, item in vars(owner).items() if not name.startswith("_")}
    return {name: item for name, item in found.items() if inspect.isfunction(item) or isinstance(item, _PROPERTIES)}


def signature(item: Any) -> str:
    """The call's parameters without annotations, or nothing for what users do not call."""
    if isinstance(item, _PROPERTIES) or (inspect.isclass(item) and not _users_construct(item)):
        return ""
    parameters = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _users_construct(kind: type) -> bool:
    return issubclass(kind, mj.Model | mj.Penalty) or "Args:" in (kind.__doc__ or "") or kind is mj.Geometry
