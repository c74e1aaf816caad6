"""What the checks and the outputs record about an analysis, whichever way it was run."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ...notes import Note, Notes, restored_notes, stored_notes
from ...options import InferenceOptions, ModelOptions
from ...routes import Route
from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import Basis, basis_of
from ..inference.corrections import FDR, significant
from ..inference.estimability import CheckedHypotheses
from ..maps import MapKey
from ..screening.series import LARGEST_RESPONSE, note_findings
from ..steps.step2_noise import Noise, run_averages
from ..steps.step3_correlation import EffectCorrelation
from ..subject.acquisition import Acquisition, Timing
from ..subject.design import convolve
from ..subject.summaries import SubjectSummaries
from .checks import Checklist
from .join_chunks import AssembledMaps
from .peaks import subject_strengths


def design_facts(
    runs: Mapping[str, Sequence[Acquisition]], checked: CheckedHypotheses, notes: Iterable[Note]
) -> dict[str, Any]:
    """What is known before any series is read. ``runs`` are by subject."""
    return stored_notes(notes) | {
        "route": asdict(checked.notes.route),
        "typical_events": _typical_events([run for own in runs.values() for run in own]),
        "contrast_subjects": checked.subjects,
        "kept_information": checked.kept_information,
        "costs": checked.costs,
        "unsigned_contrasts": checked.unsigned,
        "runs": [_run_facts(subject, run) for subject, own in runs.items() for run in own],
    }


def with_fit_facts(
    facts: Mapping[str, Any],
    maps: AssembledMaps,
    subjects: Sequence[SubjectSummaries],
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
    findings = (run for subject in subjects for run in subject.findings)
    each = zip(facts["runs"], run_averages(noise), findings, strict=True)
    runs, notes = [a | b | c for a, b, c in each], Notes(route=Route(**facts["route"]))
    note_findings(runs, notes)
    _note_convergence(maps, correlation, notes)
    said = restored_notes(facts) + notes.sentences()
    found = {
        **facts,
        **stored_notes(said),
        "runs": [{name: x for name, x in run.items() if name != "signatures"} for run in runs],
        "questions": asdict(hypotheses),
        "model_options": asdict(model) | {"ar_order": model.noise_order},
        "inference_options": asdict(inference),
        "response_sizes": _response_sizes(maps, facts["typical_events"], basis_of(model)),
        "effect_correlation": vars(correlation),
        "subject_strengths": subject_strengths(maps, hypotheses, facts["contrast_subjects"]),
    }
    return found | stored_notes(said + Checklist(found, maps, noun).warnings())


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


def _typical_events(runs: Sequence[Acquisition]) -> dict[str, list[float]]:
    """By condition, the median duration (s) and size of the amplitude."""
    rows = defaultdict[str, list[list[float]]](list)
    for name, own in (item for run in runs for item in run.events.items()):
        rows[name] += own
    return {name: np.median(np.abs(own), axis=0)[1:].tolist() for name, own in rows.items() if own}


def _response_sizes(
    maps: AssembledMaps, events: Mapping[str, list[float]], basis: Basis
) -> dict[str, dict[str, float]]:
    """By condition, the ``largest`` significant response to a typical event, and ``n_too_large``.

    An effect is per second and per unit, so it is no measure of what is plausible.
    """
    found = {}
    for name, (duration, amplitude) in events.items():
        if (key := MapKey(FDR, name)) in maps and (active := significant(maps, key)).any():
            times = np.linspace(0, basis.window + duration, len(basis.sample_times))
            evoked = convolve(basis, [[0, duration, amplitude]], times).astype(np.float32)
            curves = maps[MapKey("coefficients", condition=name)][active] @ evoked.T
            sizes = np.abs(curves).max(axis=1)
            count = int(np.sum(sizes > LARGEST_RESPONSE))
            found[name] = {"largest": float(sizes.max()), "n_too_large": count}
    return found


def _note_convergence(
    maps: Mapping[MapKey, np.ndarray], correlation: EffectCorrelation, notes: Notes
) -> None:
    """Warn of each iterative step that stopped at its limit anywhere."""
    notes.add(
        "convergence",
        f"Step 3 reached its iteration limit for {{count}} of {correlation.n_sampled} sampled "
        "locations; the last values were used.",
        count=correlation.n_unconverged,
    )
    for key in [key for key in maps if key.quantity == "converged"]:
        if failed := int(np.sum(~maps[key])):
            whose = f" for group {key.group!r}" if key.group else ""
            notes.add_sentence(
                "convergence",
                f"Step 5 did not converge{whose} at {failed} of {len(maps[key])} locations. Their "
                "shapes are the last values.",
            )
