"""Check the input, build the graph and run it."""

import gc
import logging
import os
import tempfile
import time
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline.plugins import LinearPlugin

from ..errors import InputError, collecting
from ..io.outputs.file_names import analysis_name
from ..io.outputs.folder import finished_analyses, sole_writer
from ..io.outputs.logs import MARKDOWN
from ..io.outputs.read import StoredAnalysis
from ..io.preflight import Request, check_analysis
from ..notes import Note, restored_notes
from ..options import ImageOptions, InferenceOptions, InputOptions, ModelOptions
from ..sources.contrast_lists import named_contrasts
from ..sources.fmriprep.discovery import discover
from ..sources.fmriprep.series import task_labels
from ..workflows import HHRFSLURMPlugin, init_hhrf_bids_wf
from ..workflows.plugins.driver import sole_driver
from ..workflows.plugins.local import LocalPlugin
from ..workflows.plugins.slurm.arguments import SbatchArguments
from ..workflows.plugins.slurm.plugin import stop_orphans
from ..workflows.resources import disk_gb, memory_gb, size_of
from ..workflows.work_folder import base_dir_for, empty_cache, remove_empty_folders
from .failures import naming_a_full_disk, node_error
from .messages import describe_input, describe_results, warning
from .parser import options_from
from .stage_progress import Progress


def launch(parsed: Namespace) -> None:
    """Check the input, run the graph and print the results, as the parsed command line asks.

    An error's notes say which earlier results still stand.
    """
    earlier = {} if parsed.dry_run else _results_in(parsed)
    try:
        _launch(parsed)
    except BaseException as error:
        for file, written in earlier.items() & _results_in(parsed).items():
            name, when = file.removesuffix("_analysis.json"), time.localtime(written)
            error.add_note(
                f"{parsed.output_dir} still holds the earlier result {name}, of "
                f"{time.strftime('%Y-%m-%d %H:%M', when)}. Its maps and pages are not of this run."
            )
        raise


def _results_in(parsed: Namespace) -> dict[str, float]:
    """When each of the task's analyses in the output folder was written."""
    task = parsed.task and "+".join(task_labels(InputOptions(task=parsed.task)))
    with suppress(OSError):
        found = finished_analyses(parsed.output_dir, task or None)
        return {path.name: path.stat().st_mtime for path in found}
    return {}


def _launch(parsed: Namespace) -> None:
    started = time.monotonic()
    inputs, request = _options(parsed)
    analysis = check_analysis(discover(parsed.bids_dir, parsed.derivatives, inputs), request)
    size = size_of(analysis)
    memory = max(memory_gb(size, request.model, request.inference, parsed.chunk_size).values())
    print(describe_input(analysis, memory, disk_gb(analysis), parsed.dry_run))
    if parsed.dry_run:
        if model := analysis.study.provenance.get("stats_model"):
            print(f"The model {model['name']} is read as:", *model["translation"], sep="\n  ")
        return
    # A model may have named the task, which in turn names the cache.
    inputs = replace(inputs, task=analysis.study.provenance["input_options"]["task"])
    workflow = init_hhrf_bids_wf(
        bids_dir=parsed.bids_dir,
        derivatives_dir=parsed.derivatives,
        inputs=inputs,
        size=size,
        chunk_size=parsed.chunk_size,
        report=not parsed.no_report,
        **vars(request),
    )
    workflow.get_node("discover").interface._in_python = False
    workflow.get_node("write").interface._command = parsed.command
    work_dir = base_dir_for(parsed.output_dir, parsed.work_dir)
    entities = analysis.study.entities
    folders = {"the work folder": work_dir, "the output folder": parsed.output_dir}
    with (
        naming_a_full_disk(folders, disk_gb(analysis)),
        sole_writer(parsed.output_dir, entities, work_dir / workflow.name),
    ):
        _run(workflow, work_dir, size.n_subjects, parsed)
        stored = StoredAnalysis(parsed.output_dir / analysis_name(entities))
    if parsed.clean_workdir:
        remove_empty_folders(workflow, parsed.work_dir)

    for note in restored_notes(stored.record):
        if note not in analysis.warnings:
            print(warning(note))
    print(describe_results(stored))
    cache = "The cache is removed." if parsed.clean_workdir else f"{work_dir} is only a cache."
    print(f"Finished in {time.monotonic() - started:.0f} s. {cache}")
    print(f"Maps:   {stored.folder / 'group'}")
    print(f"Methods: {stored.folder / 'logs' / MARKDOWN}")
    if tables := stored.record["tables"]:
        print(f"Tables: {stored.folder / tables[0]}, and {len(tables) - 1} more beside it")
    if not parsed.no_report:
        print(f"Report: {stored.folder / stored.record['pages']['report']}")
        print(f"Explore: {stored.folder / stored.record['pages']['explorer']}")


def _options(parsed: Namespace) -> tuple[InputOptions, Request]:
    problems: list[str] = []
    options: list[Any] = []
    for kind in (InputOptions, ImageOptions, ModelOptions, InferenceOptions):
        with collecting(problems):
            options.append(options_from(parsed, kind))
    with collecting(problems):
        contrasts = named_contrasts(parsed.contrast, parsed.f_contrast)
    if parsed.plugin == "SLURM":
        with collecting(problems):
            SbatchArguments(parsed.sbatch_args or "", template="")
    if problems:
        raise InputError(*problems)
    inputs, *others = options
    return inputs, Request(contrasts, parsed.shape_reference, parsed.output_dir, *others)


def _run(workflow: Workflow, work_dir: Path, n_subjects: int, parsed: Namespace) -> None:
    folder = (work_dir / workflow.name).resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another --work-dir."
        ) from None
    if "[" in str(folder):
        cause = (
            f"Nipype finds no cache in a path with '[', such as {work_dir}, so every step runs "
        )
        print(warning(Note.of("no-cache", f"{cause}again each time.")))
    os.environ.setdefault("HHRF_FALLBACK_CACHE", str(folder / "kernels"))
    logging.getLogger("nipype").setLevel(logging.INFO)
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").setLevel(
            logging.INFO if parsed.verbose else logging.CRITICAL
        )
    workflow.base_dir = str(work_dir)
    workflow.config["execution"].update(crashdump_dir=str(folder), crashfile_format="txt")
    if parsed.plugin == "MultiProc":
        workflow.config["execution"]["poll_sleep_duration"] = 0
    shown = Progress(workflow, n_subjects)
    with sole_driver(folder, InputError), shown.ticking(parsed.plugin == "SLURM"):
        # MultiProc collects garbage before each submission, and would walk every imported module.
        gc.freeze()
        try:
            # Whatever the plugin is now, jobs of a killed run must not write among its files.
            stop_orphans(folder / "batch", on_waiting=print)
            workflow.run(plugin=_plugin(parsed, shown))
        except InputError:
            raise
        except Exception as error:
            if parsed.verbose:
                raise
            raise node_error(str(error), folder) from error
        finally:
            gc.unfreeze()
        if parsed.clean_workdir:
            empty_cache(workflow)


def _plugin(parsed: Namespace, shown: Progress) -> Any:
    progress = {"status_callback": shown}
    if parsed.plugin == "Linear":
        return LinearPlugin(progress)
    if parsed.plugin == "SLURM":
        chosen = {"sbatch_args": parsed.sbatch_args, "max_jobs": parsed.n_procs}
        chosen |= {"jobs_per_mapnode": parsed.jobs_per_step, "on_waiting": shown.say}
        kind: Any = HHRFSLURMPlugin
    else:
        chosen, kind = {"n_procs": parsed.n_procs, "memory_gb": parsed.mem_gb}, LocalPlugin
    return kind(progress | {name: value for name, value in chosen.items() if value})
