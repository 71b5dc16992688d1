"""Keywords that have a second spelling."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])


def also_spelled(**others: str) -> Callable[[AnyFunction], AnyFunction]:
    """With `formula="model"`, a function takes `model=` for `formula=`, without a warning."""

    def decorate(function: AnyFunction) -> AnyFunction:
        @wraps(function)
        def accepting(*arguments: Any, **keywords: Any) -> Any:
            for name, other in others.items():
                if other in keywords:
                    if name in keywords:
                        raise TypeError(f"{name}= and {other}= mean the same. Give only {name}=.")
                    keywords[name] = keywords.pop(other)
            return function(*arguments, **keywords)

        return cast(AnyFunction, accepting)

    return decorate
