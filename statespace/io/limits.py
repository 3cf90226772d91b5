"""Limits on the size of inputs and of the work asked for.

Each is far above real use. They turn a wrong file or a slipped digit into a quick, clear refusal
instead of a machine that runs out of memory.
"""

from pathlib import Path

from statespace.errors import InputError

TABLE_BYTES = 100_000_000
UNZIPPED_WORKBOOK_BYTES = 500_000_000
MODEL_FILE_BYTES = 1_000_000
TABLE_CELLS = 20_000_000
TABLE_COLUMNS = 20_000
PATCH_YEARS = 20_000_000
RASTER_CELLS = 25_000_000
NETWORK_PATCHES = 5_000
#: Numbers in any one array, which is 4 GB of them.
ARRAY_VALUES = 500_000_000


def require_at_most(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a size beyond its limit. `what` reads as in "The number of `what`"."""
    if size > limit:
        raise InputError(f"The number of {what} is {size:,.0f}; the limit is {limit:,}. {remedy}")


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file, or say why it cannot be read. Never holds more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > limit else file.read(limit + 1)
            too_large = len(content) > limit or path.stat().st_size > limit
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Give a readable file.") from None
    if too_large:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit / 1e6:g} MB. "
            "Check that it is the right file, or remove what is not needed."
        )
    return content
