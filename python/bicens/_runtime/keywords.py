"""A renamed keyword argument keeps its released name as a second spelling."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])


def also_spelled(**aliases: str) -> Callable[[AnyFunction], AnyFunction]:
    """Return a decorator that lets a function take its keywords under other names too.

    With `formula="model"`, the function takes `model=` for `formula=`, without a warning.
    """

    def decorate(function: AnyFunction) -> AnyFunction:
        """Wrap the function so that it accepts the aliases."""

        @wraps(function)
        def accepting(*arguments: Any, **keywords: Any) -> Any:
            """Replace each alias by the keyword's own name, and call the function."""
            for name, alias in aliases.items():
                if alias in keywords:
                    if name in keywords:
                        raise TypeError(f"{name}= and {alias}= mean the same. Give only {name}=.")
                    keywords[name] = keywords.pop(alias)
            return function(*arguments, **keywords)

        return cast(AnyFunction, accepting)

    return decorate
