"""TOML files as editors save them."""

import tomllib
from typing import Any

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import PathArg
from bayesrsd.io.decoding import read_text


def read_toml(path: PathArg) -> dict[str, Any]:
    """Parse a TOML file, whatever its encoding and line ends."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Use plain spaces and straight quotes; a Windows "
            "path needs forward slashes or single quotes."
        ) from None
