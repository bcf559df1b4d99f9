"""Reading a sweep's TOML file as editors and shells save it."""

import codecs
import os
import re
import tomllib
from pathlib import Path

from marc_jax.sweep.config import SweepConfig, config_from_mapping

MAX_CONFIG_BYTES = 16 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_config(path: str | os.PathLike[str]) -> SweepConfig:
    with Path(path).open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    try:
        if len(data) > MAX_CONFIG_BYTES:
            raise ValueError(f"a config may hold at most {MAX_CONFIG_BYTES // 2**20} MiB")
        table = _parse(re.sub(r"\r+\n?", "\n", _decode(data)))
        if not table:
            raise ValueError("the config is empty")
        return config_from_mapping(table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        # TOML starts with an ASCII character and holds no NUL, so a zero byte gives UTF-16 away.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2), "utf-8")
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from None


def _parse(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = ": " + ascii(text.split("\n")[int(number[1]) - 1][:80]) if number else ""
        raise ValueError(f"not valid TOML: {error}{line}") from None
