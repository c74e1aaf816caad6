"""What the command tells the person who runs it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from ..io.outputs.read import StoredAnalysis
from ..io.outputs.sidecars import CHOSEN_REGIONS
from ..io.preflight import CheckedStudy
from ..model.contrasts.directions import in_words, is_difference, title_of
from ..model.contrasts.hypotheses import Hypotheses
from ..model.inference.corrections import FAMILY_WISE_LEVEL, Peak, label_of, numbered, tables_of
from ..model.maps import MapKey
from ..notes import Note, listed
from ..phrases import and_list, counted, plural


def warning(note: Note) -> str:
    """One warning as a line."""
    return f"Warning: {note.line}"


def describe_input(
    analysis: CheckedStudy, memory_gb: float, disk_gb: float, each_run: bool
) -> str:
    """Summarise a study for the console: what was found, and what fitting it will take.

    Parameters
    ----------
    each_run
        Add a line for each run, and what each contrast costs against the GLM.
    """
    study, hypotheses = analysis.study, analysis.checked.hypotheses
    runs, events = study.runs, Counter[str]()
    for run in runs:
        events.update({name: len(rows) for name, rows in run.events.items()})
    unit = "regions" if analysis.coverage.regions else plural(analysis.geometry.noun)
    confounds = dict.fromkeys(name for run in runs for name in run.confounds)
    rows = {
        "Task": ", ".join(study.entities.values()),
        "Subjects": f"{len(study.subjects)}: {listed(hypotheses.subjects, 12)}",
        "Groups": ", ".join(f"{level} ({own.sum()})" for level, own in hypotheses.members.items()),
        "Covariates": ", ".join(hypotheses.covariates),
        "Model": hypotheses.design.formula,
        "Adjusted": ", ".join(study.adjust_for),
        "Runs": f"{len(runs)} of {_span(run.n_volumes for run in runs)} volumes; "
        f"{sum(len(run.censored) for run in runs)} volumes censored",
        "Left out": f"{len(study.left_out)} run(s); see the warnings" * bool(study.left_out),
        "Timing": f"TR {_span(run.tr for run in runs)} s; first volume at "
        f"{_span(run.start_time for run in runs)} s "
        f"({'; '.join(dict.fromkeys(run.timing_source for run in runs))})",
        "Conditions": ", ".join(f"{name} ({events[name]} events)" for name in study.conditions),
        "Nuisance": ", ".join(sorted({name for run in runs for name in run.nuisance_events})),
        "Contrasts": ", ".join(hypotheses.all_contrasts),
        "Tests": _tests(hypotheses),
        "Confounds": listed(confounds, 30),
        "Grid": analysis.geometry.describe(),
        "Regions": listed(analysis.coverage.region_sizes, 12) * bool(analysis.coverage.regions),
        "Analysed": f"up to {analysis.coverage.n_locations:,} {unit}",
        "Expected": f"{memory_gb:.1f} GiB of memory per process; {disk_gb:.2f} GiB of disk",
    }
    lines = [f"{name + ':':12}{text}" for name, text in rows.items() if text]
    for run in runs if each_run else ():
        counts = ", ".join(f"{name} {len(rows)}" for name, rows in run.events.items())
        lines.append(
            f"  {run.name}: {run.n_volumes} volumes, {len(run.censored)} censored; {counts}"
        )
    if each_run and len(study.conditions) > 1:
        lines.append("Subjects needed, as a multiple of the canonical GLM's, under each --shapes:")
        lines += [
            f"  {name}: " + ", ".join(f"{shapes} {cost:.1f} x" for shapes, cost in costs.items())
            for name, costs in analysis.checked.costs.items()
        ]
    return "\n".join(lines + list(map(warning, analysis.warnings)))


def describe_results(stored: StoredAnalysis) -> str:
    """Summarise each test for the console: how much passes each correction, and its best peak."""
    record, noun = stored.record, stored.geometry.noun
    rate = f"a false discovery rate of {record['inference_options']['fdr']:g}"
    if any(test["family_wise"] for test in stored.tests):
        rate = f"a family-wise error (FWE) of {FAMILY_WISE_LEVEL}, and at {rate} (FDR)"
    lines = [f"Of {record['n_locations']:,} {plural(noun)}, at {rate}:"]
    for test in stored.tests:
        key, tables = MapKey(**test["key"]), tables_of(test)
        counts = (
            f"{sum(row['size'] for row in rows):,} pass"
            + f" {label_of(name, noun)}" * (len(tables) > 1)
            for name, rows in tables.items()
        )
        found = ", ".join(counts)
        if rows := next(filter(None, tables.values()), None):
            found += f"; {_peak(key, numbered(rows)[0], record['questions'])}"
        lines.append(f"  {title_of(key, record['questions'])}: {found}")
    return "\n".join(lines + [CHOSEN_REGIONS] * bool(record["image_options"]["regions"]))


def _peak(key: MapKey, peak: Peak, questions: Mapping[str, Any]) -> str:
    text = f"z = {peak['z']:.1f} at {peak['place']}"
    if is_difference(key, questions):
        text += f", where {in_words(key, peak['z'] > 0, questions)}"
    elif not key.is_comparison:
        text += f", peaking at {peak['peak_time']:.1f} s"
    return text + f", with caution {peak['caution']:g}" * bool(peak["caution"])


def _tests(hypotheses: Hypotheses) -> str:
    """How many z maps there will be."""
    keys = [key for key, _ in hypotheses.design.comparisons()]
    pairs, contrasts = sum(bool(key.versus) for key in keys), len(hypotheses.all_contrasts)
    kinds = {"mean": 1 + len(hypotheses.members), "pair": pairs, "term": len(keys) - pairs}
    each = and_list(counted(count, kind) for kind, count in kinds.items() if count)
    return f"{hypotheses.n_tests:,}: {each} for {counted(contrasts, 'contrast')}"


def _span(values: Iterable[float]) -> str:
    low, *rest = sorted(set(values))
    return f"{low:g} to {rest[-1]:g}" if rest else f"{low:g}"
