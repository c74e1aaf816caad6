"""The one reader of JSON that others have written, such as sidecars and model files."""

import json
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...notes import quoted
from .text import read_text

MAX_JSON_BYTES = 32 * 2**20


def read_json(path: Path | str) -> dict[str, Any]:
    """Read a JSON object. A key that is given two different values is refused."""
    path = Path(path)

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        for key, value in pairs if len(fields) < len(pairs) else ():
            if fields[key] is not value and fields[key] != value:
                raise InputError(f"{path} gives {quoted(key)} two different values. Keep one.")
        return fields

    text = read_text(path, max_bytes=MAX_JSON_BYTES)
    try:
        fields = json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON at "
            f"{quoted(text[error.pos : error.pos + 20])} ({error.msg}). Correct it; JSON allows "
            "no comments, decimal commas or comma after the last item."
        ) from None
    except (RecursionError, ValueError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f'{path} is not a JSON sidecar. It must read {{"Name": value, ...}}.')
    return fields
