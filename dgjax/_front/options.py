"""The keywords that other entry points take over from `minimize`."""

import dataclasses
import inspect
from collections.abc import Container
from typing import Any

from dgjax._front.execute import Oversight
from dgjax._front.minimize import minimize


def split_options(
    given: dict[str, Any], caller: str, without: Container[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """With their defaults: those that make the job, and those of an `Oversight`."""
    parameters = inspect.signature(minimize).parameters.values()
    options = {
        p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in without
    }
    for name in given.keys() - options.keys():
        mend = "Give seeds instead." if name == "key" else f"It takes {', '.join(options)}."
        raise TypeError(f"{caller} has no option {name!r}. {mend}")
    options |= given
    watching = (field.name for field in dataclasses.fields(Oversight) if field.name in options)
    return options, {name: options.pop(name) for name in watching}
