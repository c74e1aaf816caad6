"""The ways in which the one fitted model differs from the file's chain of models."""

from collections.abc import Mapping, Sequence

from ..io.study.description import Study
from ..notes import listed, quoted
from .contrast_flow import NodeOutput
from .nodes import Node
from .run_sets import WITHIN, RunSets, kept_entities


def note_differences(
    study: Study,
    run_sets: RunSets,
    outputs: Mapping[Node, list[NodeOutput]],
    results: list[NodeOutput],
) -> None:
    """Warn of outputs that get no map, and of pooling and random effects that the file lacks.

    Parameters
    ----------
    outputs, results
        The outputs of every node, the run node first; and those that are tested.
    """
    root, *later = outputs
    notes = root.notes
    keys = {tuple(map(run.entities.get, root.group_by)) for run in study.runs}
    if len(keys) < len(study.runs):
        root.warn(
            "its GroupBy puts several runs into one model, but each gets its own "
            "transformations, confounds and noise."
        )
    used = {origin for x in results for origin in [*x.origins, (x.node, x.name)]}
    for node, own in outputs.items():
        names = dict.fromkeys(x.name for x in own if (node, x.name) not in used)
        if unused := [name for name in names if name not in study.conditions]:
            node.warn(
                f"no later node takes up {listed(map(quoted, unused), 40)}, so there "
                "are no such maps."
            )
    for node in later:
        assert node.parent
        if node.is_across_subjects and node.spec.Model.Type == "meta":
            node.warn("subjects are random effects here, not fixed ones as in its meta-analysis.")
        pooled_over = [x for x in kept_entities(node.parent) if x not in node.group_by]
        if node.is_across_subjects and _varies_within_subject(study, pooled_over):
            node.warn(
                "it would count a subject's runs or sessions as separate subjects; here "
                "each subject counts once."
            )
    if not any(node.is_across_subjects for node in later):
        notes.add_sentence(
            "model-file",
            "The model has no node across subjects, so each contrast's mean over subjects is "
            "tested.",
        )
    if len(run_sets.labels) > 1:
        notes.add_sentence(
            "model-file",
            f"The model keeps apart: {listed(run_sets.labels.values())}. Each has conditions "
            "of its own. A mean over them weighs them equally, and needs all of them.",
        )
    pooling = (
        "A subject's runs are pooled by their precision, and there"
        if _varies_within_subject(study, WITHIN)
        else "There"
    )
    notes.add_sentence(
        "model-file",
        f"{pooling} are no maps of the model's contrasts for single runs or subjects. "
        "Each condition also has a contrast of its own.",
    )


def _varies_within_subject(study: Study, entities: Sequence[str]) -> bool:
    return any(
        len({tuple(map(run.entities.get, entities)) for run in subject.runs}) > 1
        for subject in study.subjects
    )
