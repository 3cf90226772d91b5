"""TOML files, as any editor saves them."""

import tomllib
from pathlib import Path
from typing import Any

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.encodings import decode


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file of settings, or say what is wrong with it."""
    text = decode(limits.read_bytes(path, limits.MODEL_FILE_BYTES), str(path))[0]
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_remedy(text)}") from None


def _remedy(text: str) -> str:
    if "\\" in text:
        return "Write paths with / in place of \\."
    if set(text) & set("“”‘’\xa0"):
        return "Retype curly quotes and no-break spaces as plain ones."
    return 'Write each setting as name = "text", with the quotes.'
