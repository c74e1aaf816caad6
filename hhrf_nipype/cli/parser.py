"""The arguments of ``hhrf``. Nothing heavy is imported, so that ``--help`` is instant."""

import argparse
import math
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .._version import __version__
from ..options import (
    CHUNK_SIZE,
    ImageOptions,
    InferenceOptions,
    InputOptions,
    ModelOptions,
    flag,
    option_fields,
)

_Options = TypeVar("_Options")
_OTHER_SPELLINGS = {
    "task": ["--task-id"],
    "seed": ["--random-seed"],
    "stats_model": ["--stats-model"],
}
"""Of the options' flags, as NiPreps and other BIDS Apps have them."""


class _JoinTasks(argparse.Action):
    """Takes ``--task x --task y`` for ``--task x,y``."""

    def __call__(self, _: Any, parsed: argparse.Namespace, task: Any, flag: Any = None) -> None:
        parsed.task = task if parsed.task is None else f"{parsed.task},{task}"


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of ``hhrf``: a flag for each option, and the command's own."""
    parser = argparse.ArgumentParser(
        prog="hhrf",
        usage="hhrf BIDS_DIR OUTPUT_DIR group --derivatives FMRIPREP_DIR\n"
        "            (--task TASK | --model FILE) [options]",
        description="Group fMRI analysis that estimates the response's shape in every voxel, with "
        "the hierarchical model of Degras and Lindquist (2014).",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, help="the raw BIDS data set, for its events")
    parser.add_argument("output_dir", type=Path, help="where the maps and the report go")
    parser.add_argument("analysis_level", choices=["group"], help="always 'group'")
    parser.add_argument("--version", action="version", version=f"hhrf {__version__}")

    group = parser.add_argument_group("input")
    group.add_argument(
        "--derivatives", type=Path, required=True, metavar="FMRIPREP_DIR", help="fMRIPrep's output"
    )
    _add_options(parser, group, InputOptions)
    _add_options(parser, parser.add_argument_group("images"), ImageOptions)
    _add_options(parser, parser.add_argument_group("model"), ModelOptions)

    group = parser.add_argument_group("tests and outputs")
    group.add_argument(
        "--contrast",
        action="append",
        default=[],
        metavar="'NAME=A - B'",
        help="a contrast beside the one per condition; may be repeated",
    )
    group.add_argument(
        "--f-contrast",
        action="append",
        default=[],
        metavar="'NAME=A - B; B - C'",
        help="several contrasts to test together; may be repeated",
    )
    group.add_argument(
        "--shape-reference",
        type=Path,
        metavar="TSV",
        help="columns time (s) and hrf: the shape test's null curve (unset: the canonical HRF)",
    )
    _add_options(parser, group, InferenceOptions)
    group.add_argument(
        "--no-report", action="store_true", help="write neither report nor explorer"
    )

    group = parser.add_argument_group("execution")
    group.add_argument("--dry-run", action="store_true", help="check and describe the input only")
    group.add_argument(
        "--plugin",
        choices=["MultiProc", "Linear", "SLURM"],
        default="MultiProc",
        help="how the graph runs (default: MultiProc)",
    )
    group.add_argument(
        *("--n-procs", "--nprocs", "--nthreads", "--n-cpus"),
        type=_positive(int),
        metavar="N",
        help="most processes, or SLURM jobs, at once (unset: the CPUs granted; no limit on jobs)",
    )
    group.add_argument(
        "--mem-gb", type=_positive(float), metavar="G", help="memory that MultiProc may plan with"
    )
    group.add_argument(
        "--sbatch-args", metavar="'...'", help="options for every SLURM job, such as '--time=30'"
    )
    group.add_argument(
        "--jobs-per-step",
        type=_positive(int),
        metavar="N",
        help="most SLURM jobs that a step's subjects or chunks are bundled into (unset: 30)",
    )
    group.add_argument(
        "--work-dir",
        "-w",
        type=Path,
        metavar="DIR",
        help="cache of all steps (unset: OUTPUT_DIR/work)",
    )
    group.add_argument(
        "--clean-workdir", action="store_true", help="remove this analysis's cache after success"
    )
    group.add_argument(
        "--chunk-size",
        type=_positive(int),
        default=CHUNK_SIZE,
        metavar="N",
        help=f"most locations in one job (default: {CHUNK_SIZE})",
    )
    group.add_argument(
        "--verbose", "-v", action="store_true", help="show Nipype's log and tracebacks"
    )

    group = parser.add_argument_group("as in other BIDS Apps")
    group.add_argument(
        "--session-label",
        dest="filters",
        nargs="+",
        action="extend",
        type=lambda label: f"ses={label}",
        metavar="LABEL",
        help="the same as --filters ses=LABEL",
    )
    group.add_argument(
        "--mem-mb", dest="mem_gb", type=_megabytes, metavar="M", help="--mem-gb in megabytes"
    )
    group.add_argument(
        *("--skip-bids-validator", "--skip-bids-validation", "--notrack"),
        action="store_true",
        help="without effect: no validator is run, and nothing is ever sent",
    )
    return parser


def parse(arguments: list[str]) -> argparse.Namespace:
    """Parse the words after ``hhrf``, and exit with status 2 if flags contradict each other."""
    words, given = [], iter(arguments)
    for word in map(_with_hyphens, given):
        # argparse would take sbatch's options for ours.
        value = next(given, None) if word == "--sbatch-args" else None
        words.append(word if value is None else f"{word}={value}")
    parser = build_parser()
    parsed = parser.parse_args(words)
    # Relative paths mean nothing without the folder.
    parsed.command = f"cd {shlex.quote(str(Path.cwd()))}\n{shlex.join(['hhrf', *arguments])}"
    if parsed.task is None and parsed.stats_model is None:
        parser.error("one of the arguments --task and --model is required")
    for name in ("confounds", "high_pass") if parsed.stats_model else ():
        # Once these are options, their defaults no longer show that they were asked for.
        if getattr(parsed, name) == option_fields(InputOptions)[name].default:
            parser.error(f"{flag(name)} contradicts --model, whose file decides that. Drop it")
    for name in ("sbatch_args", "jobs_per_step"):
        if getattr(parsed, name) and parsed.plugin != "SLURM":
            parser.error(f"{flag(name)} needs --plugin SLURM")
    return parsed


def _with_hyphens(word: str) -> str:
    """Respell a flag as ours, where BIDS Apps have ``--participant_label`` and ``--n_cpus``."""
    return re.sub(r"^--\w[\w-]*(?==|$)", lambda name: name[0].replace("_", "-"), word)


def options_from(parsed: argparse.Namespace, options: type[_Options]) -> _Options:
    """Fill an options dataclass from the flags of the same names."""
    given = {name: getattr(parsed, name) for name in option_fields(options)}
    return options(**{name: value for name, value in given.items() if value is not None})


def _add_options(parser: argparse.ArgumentParser, group: Any, options: type) -> None:
    for name, option in option_fields(options).items():
        if option.heading:
            group = parser.add_argument_group(option.heading)
        metavar = option.metavar or {int: "N", float: "X"}.get(option.kind)
        arguments: dict[str, Any]
        if option.kind is bool:
            arguments = {"action": "store_true"}
        elif option.choices:
            arguments = {"choices": option.choices}
        elif len(values := option.metavar.split()) > 1:
            arguments = {"metavar": tuple(values), "nargs": len(values)}
        elif option.kind is list:
            arguments = {"metavar": metavar, "nargs": "+", "action": "extend", "type": option.item}
        else:
            arguments = {"metavar": metavar, "type": option.kind}
            arguments["action"] = _JoinTasks if name == "task" else "store"
        default = " ".join(option.default or ()) if option.kind is list else option.default
        text = f"{option.help} (default: {default})" if default else option.help
        group.add_argument(
            option.flag, *_OTHER_SPELLINGS.get(name, []), dest=name, help=text, **arguments
        )


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def positive(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a positive number")
        return kind(text)

    return positive


def _megabytes(text: str) -> float:
    """Convert to GiB. As in fMRIPrep, a unit may follow: 8000 or 8G."""
    if not (size := re.fullmatch(r"(\d+\.?\d*)([MGT]?)B?", text.upper())):
        raise argparse.ArgumentTypeError(f"{text} is no size. Give one such as 8000 or 8G")
    return _positive(float)(size[1]) * {"G": 1, "T": 1024}.get(size[2], 1 / 1024)
