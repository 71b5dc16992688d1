"""The user's functions are pickled as they are in this process, with their code and variables.

An ordinary pickle holds only a function's name, and a worker that imported it might find something
else: its module may have been reloaded, edited on disk, or had a variable set.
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

# cloudpickle has one registry of modules for the process, so threads must take turns with it.
_REGISTRY_LOCK = threading.Lock()
_CACHED_FUNCTION = type(functools.cache(len))


def pickled(value: object) -> bytes:
    """Pickle a value together with the code and variables that it uses from the user's modules."""
    content = io.BytesIO()
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in _user_modules() if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            _CodePickler(content).dump(value)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


class _CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """This pickler also sends the code of cached functions, which cloudpickle sends by name."""

    def reducer_override(self, value: Any) -> Any:
        """Reduce a cached function to the function inside it and the settings of its cache."""
        if isinstance(value, _CACHED_FUNCTION):
            return _with_cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _with_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Rebuild a cached function, with an empty cache."""
    return functools.lru_cache(**parameters)(function)


def _user_modules() -> list[ModuleType]:
    """Return the imported top-level modules and packages that are not installed.

    A package with compiled parts is left out, since a worker can only import it.
    """
    not_installed = {}
    excluded = {"bicens", "__main__", *sys.stdlib_module_names}
    for name, module in sys.modules.copy().items():
        # Asking a lazy module for an attribute could load it.
        attributes = vars(module) if type(module) is ModuleType else {}
        file = attributes.get("__file__") or ""
        if file.endswith(tuple(EXTENSION_SUFFIXES)):
            package = name.partition(".")[0]
            excluded.add(package)
        elif "." not in name and attributes.get("__name__") == name:
            paths = list(attributes.get("__path__") or [file])
            if paths and paths[0] and not _is_installed(paths[0]):
                not_installed[name] = module
    return [module for name, module in not_installed.items() if name not in excluded]


@functools.cache
def _is_installed(path: str) -> bool:
    """Say whether a module's path is among installed packages or in the standard library."""
    folder = Path(path).parent
    standard_library = Path(functools.__file__).parent
    return (
        folder.name in ("site-packages", "dist-packages")
        or folder == standard_library
        or any(folder.glob("*.dist-info"))
    )
