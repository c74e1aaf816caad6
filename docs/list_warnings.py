"""Rewrite the list at the end of warnings.rst from the package's warnings.toml."""

import re
import textwrap
from itertools import groupby
from pathlib import Path

from hhrf_nipype.notes import Kind, kinds

PAGE = Path(__file__).with_name("warnings.rst")
_MARK = ".. list_warnings.py writes the rest of this page.\n"
_HEADINGS = {
    "grave": "Grave: a map is probably wrong",
    "doubt": "Doubts: look before you publish",
    "remark": "Remarks: what was assumed or left out",
}
_wrap = textwrap.TextWrapper(99, " " * 4, " " * 4, break_on_hyphens=False).fill


def _entry(code: str, kind: Kind) -> str:
    """With the cure's options as literals, and its fields in capitals."""
    cure = re.sub(r"(?<!{){(\w+)}", lambda field: field[1].upper(), kind.cure).format()
    paragraphs = [kind.when, *[f"*Cure:* {cure.replace('`', '``')}"] * bool(cure)]
    return f"``{code}``\n" + "\n\n".join(map(_wrap, paragraphs)) + "\n"


def page() -> str:
    """The whole page, with its list brought up to date."""
    parts = [PAGE.read_text("utf-8").partition(_MARK)[0] + _MARK]
    for gravity, own in groupby(kinds().items(), key=lambda item: item[1].gravity):
        parts.append(f"{_HEADINGS[gravity]}\n{'-' * len(_HEADINGS[gravity])}\n")
        parts += [_entry(code, kind) for code, kind in own]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
