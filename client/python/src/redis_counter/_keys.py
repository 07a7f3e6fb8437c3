"""Spelling a counter's key, and refusing arguments that Redis would misread."""

import re
from datetime import date, datetime
from uuid import UUID

Part = int | str | UUID | date
Id = Part | tuple[Part, ...] | list[Part]
"""A row's id. A tuple is an id of several columns."""


def key_of(prefix: str, model: str, id: Id, column: str) -> str:
    for name in model, column:
        if not re.fullmatch(r"[A-Za-z0-9_]{1,64}", name):
            raise ValueError(f"invalid counter key: {name!r} is not 1 to 64 of A-Z a-z 0-9 _")
    parts = [_spelt(part) for part in (id if isinstance(id, tuple | list) else [id])]
    if len(parts) > 1:
        parts = [re.sub(r"[\\,]", r"\\\g<0>", part) for part in parts]
    text = ",".join(parts)
    if "}" in text or not 1 <= len(text.encode()) <= 1024:
        raise ValueError("invalid counter key: an id is 1 to 1,024 bytes, any but }")
    return f"{prefix}{{{model}:{text}}}:{column}"


def _spelt(part: Part) -> str:
    if isinstance(part, bool | datetime) or not isinstance(part, Part):
        raise TypeError(f"invalid counter key: a {type(part).__name__} is no id")
    # The str() of an enum's member is its name, and the table has its value.
    if isinstance(part, str):
        return str.__str__(part)
    return str(int(part) if isinstance(part, int) else part)


def checked_prefix(prefix: str) -> str:
    if len(prefix.encode()) > 128 or re.search(r"[{}\x00-\x1f\x7f-\x9f]", prefix):
        raise ValueError("a prefix is up to 128 bytes, without braces or control characters")
    return prefix


def integer(number: int) -> str:
    if isinstance(number, bool) or not isinstance(number, int):
        raise TypeError(f"{number!r} is not an integer")
    return str(int(number))
