"""Imports of the optional libraries, such as pandas, that come with the extra named `tables`.

The core of the package does without them, so each is imported only when a user's call needs it.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas

DataFrame: TypeAlias = "pandas.DataFrame"


def import_optional(name: str, purpose: str) -> ModuleType:
    """Import an optional library, or raise a ValueError that says how to install it.

    Args:
        name: The name of the module.
        purpose: What needs the library, as the subject of the message, such as "a data frame".
    """
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f'{purpose} needs {name}: pip install ".[tables]" in the checkout.'
        ) from None


def data_frame_of(columns: object, index: object = None) -> DataFrame:
    """A pandas data frame with these columns, and with `index` as the labels of its rows."""
    return import_optional("pandas", "a data frame").DataFrame(columns, index)
