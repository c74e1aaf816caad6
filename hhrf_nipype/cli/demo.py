"""The ``hhrf-demo`` command: simulate a small study, fit it, and compare with the truth."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from .._version import __version__
from . import run
from .parser import parse

_MARKER = ".hhrf-demo"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="hhrf-demo", description=__doc__.partition(": ")[2])
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path("hhrf-demo"), help="default: ./hhrf-demo"
    )
    parser.add_argument("--version", action="version", version=f"hhrf-demo {__version__}")
    folder = parser.parse_args(arguments).folder.absolute()
    if (
        folder.exists()
        and not (folder / _MARKER).exists()
        and (folder.is_file() or any(folder.iterdir()))
    ):
        print(f"hhrf-demo: {folder} is in use. Name a new or empty folder.", file=sys.stderr)
        return 2
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    return run.exit_status(lambda: _simulate_and_fit(folder))


def _simulate_and_fit(folder: Path) -> None:
    from ..io.outputs.file_names import page_names
    from ..simulation import demo

    print(f"Simulating {demo.DESCRIPTION}")
    derivatives = demo.write_demo(folder / "bids")
    command = [str(folder / "bids"), str(folder / "results"), "group"]
    command += ["--derivatives", str(derivatives), "--task", demo.TASK]
    command += ["--contrast", "faces_vs_houses=faces - houses", "--work-dir", str(folder / "work")]
    print(f"\n$ hhrf {shlex.join(command)}")
    run.launch(parse(command))
    print(f"\n{_against_truth(folder / 'results')}")
    report, explorer = page_names({"task": demo.TASK}).values()
    print(f"\nRead the report:     {folder / 'results' / report}")
    print(f"Click on any voxel:  {folder / 'results' / explorer}")


def _against_truth(output_dir: Path) -> str:
    import numpy as np

    from ..io.outputs.results import load_results
    from ..model.inference.multiplicity import passes_fdr
    from ..model.inference.tails import p_from_z
    from ..simulation import demo

    results, (mask, regions) = load_results(output_dir), demo.layout()
    z, glm = (results.get(name, contrast="faces")[mask] for name in ("fdr_z", "canonical_z"))
    # A response that is taken for a deactivation has not been found.
    found, by_glm = (
        np.where(regions < 0, passed != 0, passed > 0)
        for passed in (z, glm * passes_fdr(p_from_z(glm), 0.05))
    )
    peak_times = results.get("peak_time")[mask]
    lines = [
        f"{'Response to faces':20}{'true peak':>10}{'estimated':>11}{'found':>8}{'by the GLM':>12}"
    ]
    for index, (name, truth) in enumerate(demo.true_peak_times().items()):
        inside = regions == index
        lines.append(
            f"{name:20}{truth:>8.1f} s{np.median(peak_times[inside]):>9.1f} s"
            f"{found[inside].mean():>8.0%}{by_glm[inside].mean():>12.0%}"
        )
    silent = regions < 0
    lines.append(f"{'none':41}{found[silent].mean():>8.1%}{by_glm[silent].mean():>12.1%}")
    return "\n".join(lines)
