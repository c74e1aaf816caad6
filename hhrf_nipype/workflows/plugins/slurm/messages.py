"""What SLURM's states, reasons and errors mean for a run. A job runs, has ended, or waits."""

import re

from .commands import QueueEntry

ABORTED_STATES = {
    "CANCELLED": "was cancelled",
    "TIMEOUT": "ran out of time; raise --time in the sbatch arguments",
    "OUT_OF_MEMORY": "ran out of memory; set --mem in the sbatch arguments",
    "DEADLINE": "missed its deadline",
    "PREEMPTED": "was preempted",
    "NODE_FAIL": "lost its compute node",
    "BOOT_FAIL": "lost its compute node",
}
ENDED_STATES = {"COMPLETED", "FAILED", *ABORTED_STATES}
RUNNING_STATES = {"RUNNING", "COMPLETING"}
# Reasons that find fault with the request itself. Limits per user, account or group free up as
# other jobs end, and SLURM 23.11 without accounting says InvalidAccount of any job that waits.
_CURES = {
    r"PartitionTimeLimit|(Duration|Minutes)PerJob": "lower --time or choose another --partition",
    r"PartitionConfig|Per(Job|Node|Limit)|QOSMin|BadConstraints": "keep to the limits per job",
    r"InvalidQOS|NotAllowed": "correct --account, --qos or --partition",
    r"NeverSatisfied": "correct --dependency",
    r"Reservation(Deleted|Invalid| .* deleted)": "correct --reservation",
    r"user env retrieval": "leave out --export and --get-user-env",
    r"launch.fail.*held|MaxRequeue": "--exclude the nodes that fail to launch it",
}
_SUBMIT_LIMIT = re.compile(
    r"(Max|Grp)SubmitJob|temporarily (unable|unavailable)|Unable to create job record"
    # With no line before it that names another limit.
    r"|\Asbatch: error: Batch job submission failed: Job violates accounting"
)
_OUTAGE = re.compile(
    r"Socket timed out|Unable to contact slurm|Zero Bytes were|Communication \w+ failure"
    r"|Message (send|receive) failure|Unexpected message received|in standby mode"
    r"|Connection (refused|reset|timed out)|Transport endpoint|Protocol authentication error"
    r"|I/O error writing script|Unable to connect to database|try again|not available at the mom",
    re.IGNORECASE,
)


def is_held(entry: QueueEntry) -> bool:
    """Whether SLURM has put a waiting job on hold, rather than a person who may release it."""
    by_hand = entry.state == "PENDING" and entry.reason in ("JobHeldUser", "JobHeldAdmin")
    return entry.priority == 0 and not by_hand and entry.state != "SUSPENDED"


def cure_for(entry: QueueEntry) -> str | None:
    """What to change, if waiting will not help. A reason may hold for one partition of several."""
    found = (cure for fault, cure in _CURES.items() if re.search(fault, entry.reason))
    if is_held(entry):
        return next(found, "SLURM has held it, so see its log or ask the administrators")
    return None if "," in entry.partitions else next(found, None)


def is_submit_limit(message: str) -> bool:
    """Whether sbatch refused a job only because the queue holds too many."""
    return bool(_SUBMIT_LIMIT.search(message))


def is_outage(message: str) -> bool:
    """Whether the controller failed to answer. It may have accepted the job all the same."""
    return bool(_OUTAGE.search(message))


def is_about_memory(message: str) -> bool:
    """Whether sbatch, or a site's own filter, objects to a request for memory."""
    return bool(re.search(r"--mem|\bmemory\b", message, re.IGNORECASE))
