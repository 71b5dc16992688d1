"""Pickles the user's functions as they are in this process, and not as a worker would import them.

A module may have been reloaded, edited on disk, or had a variable set since it was imported.
"""

import functools
import io
import sys
import threading
from collections.abc import Callable
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

# cloudpickle has one registry for the process.
_REGISTRY = threading.Lock()
_CACHED = type(functools.cache(len))


def pickled(value: object) -> bytes:
    """With the code and the variables that it uses from modules that are not installed."""
    content = io.BytesIO()
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in _own_modules() if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            _CodePickler(content).dump(value)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


class _CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # A cached function would otherwise go by its name.
        if isinstance(value, _CACHED):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _own_modules() -> list[ModuleType]:
    """The top-level ones. A package with compiled parts can only be imported."""
    own, compiled = {}, {"bicens", "__main__", *sys.stdlib_module_names}
    for name, module in sys.modules.copy().items():
        # Asking a lazy module for an attribute could load it.
        found = vars(module) if type(module) is ModuleType else {}
        file = found.get("__file__") or ""
        if file.endswith(tuple(EXTENSION_SUFFIXES)):
            compiled.add(name.partition(".")[0])
        elif "." not in name and found.get("__name__") == name:
            places = list(found.get("__path__") or [file])
            if places and places[0] and not _is_installed(places[0]):
                own[name] = module
    return [module for name, module in own.items() if name not in compiled]


@functools.cache
def _is_installed(place: str) -> bool:
    folder = Path(place).parent
    return (
        folder.name in ("site-packages", "dist-packages")
        or folder == Path(functools.__file__).parent
        or any(folder.glob("*.dist-info"))
    )
