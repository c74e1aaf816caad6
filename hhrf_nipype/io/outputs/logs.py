"""``logs/``: the methods text and the command of every analysis in an output folder.

Its file names are those of fMRIPrep, which name no task. So each analysis keeps its own sections
in a hidden file that is replaced with its maps, and the visible files are joined from those.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ..formats.documents import Format
from ..formats.writing import replacing
from .file_names import prefix
from .locks import locked

Sections = dict[str, list[str]]
"""By the name of a file in ``logs/``, an analysis's pieces of its text."""
MARKDOWN, LATEX, BIBTEX, COMMAND = "CITATION.md", "CITATION.tex", "CITATION.bib", "command.txt"

_SECTIONS = Format("sections")
_AROUND_LATEX = (
    "\\documentclass{article}\n\\usepackage[round]{natbib}\n\\begin{document}\n\\sloppy",
    "\\bibliographystyle{plainnat}\n\\bibliography{CITATION}\n\\end{document}",
)


def save_sections(folder: Path, entities: Mapping[str, str], sections: Sections) -> None:
    """Store an analysis's part of the logs, in the output folder that is being filled."""
    _SECTIONS.save(folder / f".{prefix(entities)}_logs.json", {"sections": sections})


def join_logs(folder: Path) -> None:
    """Write ``logs/`` anew. What several analyses have, such as a reference, comes once."""
    with locked(folder / ".logs.lock", wait=True):
        pieces = defaultdict[str, list[str]](list)
        for path in sorted(folder.glob(".task-*_logs.json")):
            # Another task may be replacing its own just now, and will then come here too.
            with suppress(FileNotFoundError, InputError):
                for name, own in _SECTIONS.load(path)["sections"].items():
                    pieces[name] += own
        for name in (MARKDOWN, LATEX, BIBTEX, COMMAND):
            path, texts = folder / "logs" / name, list(dict.fromkeys(pieces[name]))
            if not texts:
                path.unlink(missing_ok=True)
                continue
            texts = [_AROUND_LATEX[0], *texts, _AROUND_LATEX[1]] if name == LATEX else texts
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as partial:
                partial.write_text("\n\n".join(texts) + "\n", "utf-8", "backslashreplace")
