"""The options that sbatch gets for a job: the user's, and ours where the user gave none."""

import os
import re
import shlex

from ....errors import InputError
from .bundles import Bundle
from .commands import escape_output_path, require_one_cluster, resource_arguments

NO_MEMORY = "--mem=none"
"""Not SLURM's own: it stands for a memory option, and is then left out."""
# As written among arguments or directives, where sbatch takes abbreviations and runs of switches
# such as -HQ; and as a variable.
_REPLACING = {
    "--job-name": r"--job.*|-[HOQsv]*J.*|SBATCH_JOB_NAME",
    "--output": r"--ou.*|-[HOQsv]*o.*|SBATCH_OUTPUT",
    "--mem": r"--mem(=.*|-p.*)?|SBATCH_MEM_PER_(CPU|GPU|NODE)",
    "--cpus-per-task": r"--cpus-.*|-[HOQsv]*c.*|SBATCH_CPUS_PER_GPU",
}
_UNUSABLE = (
    r"--(a(r|rr|rra|rray)|clusters?|wait|wr\w*|te[\w-]*|qu\w*)(=.*)?|-[HOsv]*[aMQW].*|hetjob|:"
    r"|SBATCH_(ARRAY_INX|CLUSTERS|WAIT)"
)


class SbatchArguments:
    """Apply one set of rules to ``sbatch_args``, a template's directives and ``SBATCH_*``."""

    def __init__(self, sbatch_args: str, template: str) -> None:
        require_one_cluster(InputError)
        # sbatch reads no directive after the first command.
        head = re.split(r"(?m)^\s*[^\s#]", template)[0]
        lines = re.findall(r"(?m)^#(?:SBATCH|SLURM)(.*)", head)
        variables = {x for x in os.environ if x.startswith("SBATCH_")}
        # SLURM_CLUSTERS wins over this one, and squeue and scancel read it too.
        variables -= {"SBATCH_CLUSTERS"} if "SLURM_CLUSTERS" in os.environ else set()
        self._for_all = _words(sbatch_args, "sbatch argument")
        self._elsewhere = _words(shlex.join(sorted(variables)), "variable")
        self._elsewhere += _words("\n".join(lines), "template's directive", comments=True)
        self.request_memory = True

    def for_job(self, bundle: Bundle) -> list[str]:
        """List a job's options. Its nodes run in turn, so it needs what the largest does."""
        memory, cpus = resource_arguments(
            max(node.mem_gb_runtime for node in bundle.nodes),
            max(node.n_procs for node in bundle.nodes),
        ).split()
        ours = [f"--job-name={bundle.name}", f"--output={escape_output_path(bundle.log_file)}"]
        ours += [cpus, memory] if self.request_memory else [cpus]
        ours = [x for x in ours if not self._is_replaced(x.partition("=")[0], bundle)]
        return ours + [word for word in self._user_options(bundle) if word != NO_MEMORY]

    def adds_memory(self, bundle: Bundle) -> bool:
        """Whether the job has a ``--mem`` that the user did not ask for."""
        return self.request_memory and not self._is_replaced("--mem", bundle)

    def _is_replaced(self, option: str, bundle: Bundle) -> bool:
        given = self._user_options(bundle) + self._elsewhere
        return any(re.fullmatch(_REPLACING[option], word) for word in given)

    def _user_options(self, bundle: Bundle) -> list[str]:
        node = bundle.nodes[0]
        # Our nodes repeat their requests for the stock plugins; here the user's may replace them.
        repeated = resource_arguments(node.mem_gb_runtime, node.n_procs)
        text = node.plugin_args.get("sbatch_args", "").removeprefix(repeated)
        is_alone = "sbatch_args" in node.plugin_args and node.plugin_args.get("overwrite")
        return ([] if is_alone else self._for_all) + _words(text, "sbatch argument")


def _words(text: str, source: str, comments: bool = False) -> list[str]:
    try:
        words = shlex.split(text, comments)
    except ValueError as error:
        raise InputError(f"The {source}s {text!r} cannot be split: {error}.") from None
    for word in (x for x in words if re.fullmatch(_UNUSABLE, x)):
        raise InputError(
            f"The {source} {word} cannot be used: each job must be a plain one on the default "
            "cluster, whose id sbatch prints. Leave it out; SLURM_CLUSTERS sets the default."
        )
    return words
