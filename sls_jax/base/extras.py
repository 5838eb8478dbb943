"""The libraries of the extra named tables, which the core does without."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas

Frame: TypeAlias = "pandas.DataFrame"


def optional(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f'{purpose} needs {name}: pip install ".[tables]" in the checkout.'
        ) from None


def frame_of(columns: object, index: object = None) -> Frame:
    return optional("pandas", "a data frame").DataFrame(columns, index)
