"""SLURM's commands, called without a shell."""

import math
import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class SlurmError(RuntimeError):
    """SLURM refused a command, or a node of the workflow failed."""


class QueueEntry(NamedTuple):
    state: str
    reason: str
    priority: int
    partitions: str
    script: Path


def require_one_cluster(refusal: type[Exception]) -> None:
    """Refuse to go on if scancel would send each id to several clusters, and so hit other jobs."""
    if re.search(r"(?i),|^all$", os.environ.get("SLURM_CLUSTERS", "")):
        raise refusal("The variable SLURM_CLUSTERS names several clusters. Set it to one.")


def resource_arguments(mem_gb: float, n_procs: int) -> str:
    """A node's requests to sbatch. The first space is for SLURMGraph, which joins without one."""
    # Nipype's default of 0.2 GB is less than Python needs to import the scientific stack.
    return f" --mem={max(math.ceil(mem_gb * 1024), 512)}M --cpus-per-task={n_procs}"


def sbatch(arguments: Sequence[str], script: Path) -> int:
    """Submit a script and return its job's id."""
    output = _call("sbatch", "--parsable", *arguments, str(script))
    ids = re.findall(r"^(\d+)(?:;.*)?$", output, re.MULTILINE)
    if not ids:
        raise SlurmError(f"sbatch printed {output.strip()!r} instead of a job id.")
    return int(ids[-1])


def squeue() -> dict[int, QueueEntry]:
    """This user's jobs by id, with those that ended in the last few minutes."""
    selection = ["--all", "--states=all", "--federation", "--sibling", f"--user={os.getuid()}"]
    output = _call("squeue", "--noheader", "--format=%A|%T|%r|%Q|%P|%o", *selection)
    rows = re.findall(r"^(\d+)\|(.*?)\|(.*?)\|(\d+)\|(.*?)\|(.*)$", output, re.MULTILINE)
    # In a federation a job is REVOKED on all clusters but the one that runs it, which counts.
    rows.sort(key=lambda row: row[1] != "REVOKED")
    return {int(x[0]): QueueEntry(x[1], x[2], int(x[3]), x[4], Path(x[5])) for x in rows}


def error_logs(job_id: int) -> list[Path]:
    """Where a job's errors go: one file, or none if SLURM no longer knows."""
    with suppress(SlurmError):
        fields = _call("scontrol", "show", f"job={job_id}")
        return list(map(Path, re.findall(r"(?m)^ *StdErr=(.+)", fields)))
    return []


def schedules_memory() -> bool:
    """Whether the cluster shares out memory, as it does CPUs."""
    settings = _call("scontrol", "show", "config")
    return bool(re.search(r"^SelectTypeParameters\s*=.*MEMORY", settings, re.I | re.MULTILINE))


def scancel(job_ids: Iterable[int]) -> None:
    """Cancel jobs; those that have already ended are passed over."""
    if ids := [str(job_id) for job_id in job_ids]:
        _call("scancel", "--quiet", *ids)


def escape_output_path(path: Path) -> str:
    """Escape a path for sbatch's ``--output``, where % and backslash have a meaning."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def _call(*command: str) -> str:
    require_one_cluster(SlurmError)
    # These variables are personal filters, which would hide our jobs.
    env = {x: y for x, y in os.environ.items() if not x.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(command, input=b"", capture_output=True, env=env, check=False)
    except FileNotFoundError:
        raise SlurmError(
            f"{command[0]} is not on the PATH. Run on a host that can submit SLURM jobs, "
            "or choose the MultiProc plugin."
        ) from None
    if done.returncode:
        message = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise SlurmError(message or f"{command[0]} exited with status {done.returncode}.")
    return os.fsdecode(done.stdout)
