"""Every table and figure of the validation page.

python -m benchmarks.validation [--data DIR] [SECTION...]
"""

import argparse
from functools import partial
from pathlib import Path

from . import (
    calibration,
    doubts,
    family_wise,
    many_conditions,
    meaning,
    measured,
    misfit,
    public_designs,
    questions,
    reproduction,
)

_SIMULATED = {
    calibration: "size power shape coverage groups subjects printed",
    family_wise: "family_wise",
    meaning: "height direction unshrunk own_errors coupled",
    questions: "questions skewed by_condition",
    many_conditions: "many_conditions",
    doubts: "caution",
    misfit: "ringing modulator",
    reproduction: "reproduction",
}
_MEASURED = {
    "public_designs": public_designs,
    "ghosts": public_designs,
    "warnings": doubts,
    "fewer_curves": many_conditions,
    **{
        f"measured_{x}": measured
        for x in ("size", "subjects", "sets", "runs", "parcels", "age", "prediction")
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    sections = {x: getattr(module, x) for module, own in _SIMULATED.items() for x in own.split()}
    parser.add_argument("sections", nargs="*", help=", ".join([*sections, *_MEASURED]))
    parser.add_argument("--data", type=Path, help="the folder of public data that the tests use")
    arguments = parser.parse_args()
    if arguments.data:
        sections |= {x: partial(getattr(own, x), arguments.data) for x, own in _MEASURED.items()}
    else:
        print("Without --data the sections on measured data are not run.")
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"cannot run {', '.join(unknown)}")
    for name in arguments.sections or sections:
        sections[name]()


if __name__ == "__main__":
    main()
