"""The five files that most readers need, of the hundreds in an output folder."""

from ...io.outputs import logs
from ...model.inference.corrections import FAMILY_WISE_LEVEL, FDR
from ...model.maps import MapKey
from ..view import ResultsView

_OF_TABLES = (
    "Each region's tests",
    "The groups' curves",
    "Each subject's heights and latencies",
    "Each subject's curves",
)


def main_files(analysis: ResultsView) -> dict[str, list[str]]:
    """By what each is for, the files' paths in the output folder; a GIFTI map has two.

    The maps are those of the first contrast that the user named, or else of the first condition.
    """
    record, conditions = analysis.record, analysis.questions["conditions"]
    found = {meaning: [name] for meaning, name in zip(_OF_TABLES, record["tables"], strict=False)}
    if not found:
        name = min(analysis.contrasts, key=conditions.__contains__)
        correction, label = next(iter(analysis.corrections.items()))
        corrected = f"Its {label.rpartition(' ')[0]} p, significant up to {FAMILY_WISE_LEVEL}"
        keys = {
            f"The z of {name}, without a threshold, to share": MapKey("z", name),
            f"That z at {label}" if correction == FDR else corrected: MapKey(correction, name),
            "When responses peak, to read where they are significant": MapKey("peak_time"),
        }
        files = {MapKey(**entry["key"]): entry["files"] for entry in record["maps"]}
        found = {meaning: files[key] for meaning, key in keys.items() if key in files}
        if record["peaks"]:
            found["The clusters and peaks of all tests, as a table"] = [record["peaks"]]
    if record["peaks"] or record["tables"]:
        found["The methods text; LaTeX and BibTeX lie beside it"] = [f"logs/{logs.MARKDOWN}"]
    return found
