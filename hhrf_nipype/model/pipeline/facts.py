"""What the checks and the outputs record about an analysis, whichever way it was run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ...options import InferenceOptions, ModelOptions
from ..contrasts.hypotheses import Hypotheses
from ..inference.estimability import CheckedHypotheses
from ..maps import MapKey
from ..steps.step2_noise import Noise, run_averages
from ..steps.step3_correlation import EffectCorrelation
from ..subject.acquisition import Acquisition, Timing
from .checks import Checklist
from .join_chunks import AssembledMaps
from .peaks import subject_strengths


def design_facts(
    runs: Mapping[str, Sequence[Acquisition]], checked: CheckedHypotheses
) -> dict[str, Any]:
    """What is known before any series is read. ``runs`` are by subject."""
    return {
        "contrast_subjects": checked.subjects,
        "kept_information": checked.kept_information,
        "costs": checked.costs,
        "unsigned_contrasts": checked.unsigned,
        "runs": [_run_facts(subject, run) for subject, own in runs.items() for run in own],
    }


def with_fit_facts(
    facts: Mapping[str, Any],
    maps: AssembledMaps,
    noise: Noise,
    correlation: EffectCorrelation,
    hypotheses: Hypotheses,
    options: tuple[ModelOptions, InferenceOptions],
    noun: str,
) -> dict[str, Any]:
    """Add to ``design_facts`` what the fit found, and to its ``warnings`` what the checks do.

    Parameters
    ----------
    facts
        With ``warnings`` so far. The keys are those of ``analysis.json``.
    noun
        What the warnings call a location, such as ``"voxel"``.
    """
    model, inference = options
    found = {
        **facts,
        "runs": [run | more for run, more in zip(facts["runs"], run_averages(noise), strict=True)],
        "questions": asdict(hypotheses),
        "model_options": asdict(model) | {"ar_order": model.noise_order},
        "inference_options": asdict(inference),
        "effect_correlation": vars(correlation),
        "subject_strengths": subject_strengths(maps, hypotheses, facts["contrast_subjects"]),
    }
    later = _convergence_notes(maps, correlation) + Checklist(found, maps, noun).warnings()
    return found | {"warnings": facts["warnings"] + later}


def subjects_of(facts: Mapping[str, Any], key: MapKey) -> list[str]:
    """The subjects whom a map is about: those of its groups who can estimate its contrast."""
    asked = facts["questions"]
    group_of = dict(zip(asked["subjects"], asked["groups"], strict=False))
    labels = facts["contrast_subjects"].get(key.contrast, asked["subjects"])
    return [x for x in labels if not key.group or group_of.get(x) in (key.group, key.versus)]


def _run_facts(subject: str, run: Acquisition) -> dict[str, Any]:
    plain = "name", "n_volumes", *(field.name for field in fields(Timing)), "high_pass"
    return {
        "subject": subject,
        **{name: getattr(run, name) for name in plain},
        "n_censored": len(run.censored),
        "confounds": list(run.confounds),
        "n_events": {name: len(rows) for name, rows in run.events.items()},
    }


def _convergence_notes(
    maps: Mapping[MapKey, np.ndarray], correlation: EffectCorrelation
) -> list[str]:
    """A warning for each iterative step that stopped at its limit anywhere."""
    notes = []
    if correlation.n_unconverged:
        notes.append(
            f"Step 3 reached its iteration limit for {correlation.n_unconverged} of "
            f"{correlation.n_sampled} sampled locations; the last values were used."
        )
    for key in [key for key in maps if key.quantity == "converged"]:
        if failed := int(np.sum(~maps[key])):
            whose = f" for group {key.group!r}" if key.group else ""
            notes.append(
                f"Step 5 did not converge{whose} at {failed} of {len(maps[key])} locations. Their "
                "shapes are the last values; the tests do not depend on them."
            )
    return notes
