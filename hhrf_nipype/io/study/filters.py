"""The participants, tasks and other entities that the options ask for."""

from dataclasses import replace

from ...errors import InputError
from ...notes import quoted
from ...options import InputOptions, entity_name
from ..formats.bids_names import unpadded

Filters = dict[str, set[str]]


def subject_labels(options: InputOptions) -> list[str]:
    """The participants asked for, without their prefix."""
    return sorted({label.removeprefix("sub-") for label in options.participant_label})


def task_labels(options: InputOptions) -> list[str]:
    """The tasks asked for, without their prefix."""
    labels = [] if options.task is None else options.task.split(",")
    return list(dict.fromkeys(label.strip().removeprefix("task-") for label in labels))


def parse_filters(options: InputOptions) -> Filters:
    """Parse --filters and --space into the values that each entity may have."""
    texts = list(options.filters)
    if options.space:
        # fMRIPrep's own notation, such as MNI152NLin6Asym:res-2.
        space, *modifiers = options.space.removeprefix("space-").split(":")
        texts += [f"space={space}", *(modifier.replace("-", "=", 1) for modifier in modifiers)]
    filters: Filters = {}
    for text in texts:
        entity, _, values = (part.strip() for part in text.partition("="))
        entity = entity_name(entity)
        labels = {value.strip().removeprefix(f"{entity}-") for value in values.split(",")}
        if not entity or "" in labels:
            raise InputError(
                f"The filter {quoted(text)} is not understood. Write it like ses=pre or run=1,2."
            )
        filters.setdefault(entity, set()).update(unpadded(entity, label) for label in labels)
    return filters


def chosen_labels(options: InputOptions) -> Filters:
    """As ``parse_filters``, with any tasks and participants that are asked for."""
    named = {"task": task_labels(options), "sub": subject_labels(options)}
    return parse_filters(options) | {x: set(labels) for x, labels in named.items() if labels}


def with_labels(options: InputOptions, chosen: Filters) -> InputOptions:
    """Invert ``chosen_labels``. Tasks keep their order, which names the output files."""
    tasks, named = chosen.get("task", set()), ("task", "sub")
    ordered = dict.fromkeys([*task_labels(options), *sorted(tasks)])
    # A filter on one of these two narrows its own flag further, and so stays as it is.
    filters = parse_filters(options) | {x: chosen[x] for x in chosen if x not in named}
    return replace(
        options,
        task=",".join(label for label in ordered if label in tasks) or None,
        participant_label=sorted(chosen.get("sub", ())),
        space=None,
        filters=[f"{entity}={','.join(sorted(labels))}" for entity, labels in filters.items()],
    )
