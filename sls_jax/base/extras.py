"""The libraries of the extra named tables, which the core does without."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas

DataFrame: TypeAlias = "pandas.DataFrame"


def import_optional(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f'{purpose} needs {name}: pip install ".[tables]" in the checkout.'
        ) from None


def data_frame_of(columns: object, index: object = None) -> DataFrame:
    return import_optional("pandas", "a data frame").DataFrame(columns, index)
