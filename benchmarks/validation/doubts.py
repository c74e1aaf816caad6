"""How often warnings and cautions are right, and how often they cry wolf."""

from collections import Counter
from dataclasses import replace

import numpy as np

from hhrf_nipype import fit_arrays
from hhrf_nipype.model.inference.caution import CAUTIONS, DOUBTFUL_SIGN
from scenarios.catalogue import PLAIN, SEED, events
from scenarios.cautions import lagged_difference, task_locked_motion
from scenarios.measured_sets import load
from scenarios.public_designs import designs_in, on_design
from scenarios.recipes import rhythm

from ..tables import in_parallel, percent, publish
from .measured import N_SPLITS, SETS, halves, made_up, of_contrasts

N_RESTING = 100


def caution():
    rapid, slow = events(gaps=(4, 12), peak=0.5), events(gaps=(14, 18), peak=0.5)
    blocks = replace(PLAIN, schedule=rhythm(20, 20), means={"a": 0.1})
    cases = {
        "Events 4 to 12 s apart; 0.2, from 0.5 to 2.5 s": (rapid, 0.2, (0.5, 2.5)),
        "Events 14 to 18 s apart; 0.4, from 0.5 to 2.5 s": (slow, 0.4, (0.5, 2.5)),
        "Events 4 to 12 s apart; -0.3, from 0 to 1.5 s": (rapid, -0.3, (0, 1.5)),
        "Events 4 to 12 s apart; 0.15, from 0.5 to 2.5 s": (rapid, 0.15, (0.5, 2.5)),
        "Blocks of 20 s; 0.3 throughout": (blocks, 0.3, (0, 20)),
        "Blocks of 20 s; 0.6 throughout": (blocks, 0.6, (0, 20)),
    }
    found = in_parallel(task_locked_motion, [(*case, 5000, SEED) for case in cases.values()])
    rows = [[name, *map(percent, own)] for name, own in zip(cases, found, strict=True)]
    header = ["Design and artefact", "Artefacts found", "Of those, marked", "Responses marked"]
    publish("caution_motion", header, rows)

    cases = {
        "Equal peaks of 0.3, 2 s apart": (2, (0.3, 0.3)),
        "Equal peaks of 0.3, 3 s apart": (3, (0.3, 0.3)),
        "Peaks of 0.5 and 0.3, together": (0, (0.5, 0.3)),
        "Peaks of 0.5 and 0.3, 2 s apart": (2, (0.5, 0.3)),
    }
    found = in_parallel(lagged_difference, [(*case, 5000, SEED) for case in cases.values()])
    rows = [[name, *map(percent, own)] for name, own in zip(cases, found, strict=True)]
    publish("caution_timing", ["Truth", "Differences found", "Of those, marked"], rows)


def _tally(results):
    """The warnings by code; the findings, and how many of them have each caution."""
    codes = of_contrasts(results, "caution")[of_contrasts(results, "fdr_z") != 0]
    counts = [len(codes), *(np.count_nonzero(codes & code) for code in CAUTIONS)]
    return Counter(warning.code for warning in results.warnings), np.array(counts)


def _of_design(design, seed):
    fits = []

    def fit(subjects, **arguments):
        fits.append(fit_arrays(subjects, **arguments))
        return fits[-1]

    on_design(design, 50, seed, fit)
    return _tally(fits[0])


def _of_set(folder, name):
    return _tally(load(folder, name).fit())


def _of_rest(folder, seed):
    return _tally(made_up(folder, "rest", ("events", "blocks")[seed % 2], seed)[0])


def _signs(folder, name):
    """Of one half's findings that the other confirms, then reverses: all, and those marked."""
    data, counts = load(folder, name), np.zeros((2, 2), int)
    for seed in range(N_SPLITS):
        fits = [data.of(half).fit() for half in halves(data, seed)]
        for first, second in (fits, fits[::-1]):
            agreement = np.sign(of_contrasts(first, "fdr_z")) * of_contrasts(second, "z")
            is_marked = of_contrasts(first, "caution") & DOUBTFUL_SIGN > 0
            counts += [
                [x.sum(), is_marked[x].sum()] for x in (agreement > 1.96, agreement < -1.96)
            ]
    return [name, *(f"{marked} of {count}" for count, marked in counts)]


def warnings(folder):
    names = (*SETS, "camcan", "dots", "wager")
    found = in_parallel(_of_set, [(folder, name) for name in names])
    tallies = {name: [own] for name, own in zip(names, found, strict=True)}
    resting = [(folder, seed) for seed in range(N_RESTING)]
    tallies[f"rest, {N_RESTING} made-up designs"] = in_parallel(_of_rest, resting)
    designs = [(design, [SEED, k]) for k, design in enumerate(designs_in(folder).values())]
    tallies[f"{len(designs)} public designs"] = in_parallel(_of_design, designs)
    rows = []
    for name, own in tallies.items():
        codes, counts = sum((x for x, _ in own), Counter()), sum(x for _, x in own)
        said = ", ".join(code + f" ({n})" * (n > 1) for code, n in codes.most_common())
        rows.append([name, said or "none", *counts])
    header = ["Study", "Warnings", "Findings", *(f"Caution {code}" for code in CAUTIONS)]
    publish("warnings", header, rows)
    rows = in_parallel(_signs, [(folder, name) for name in SETS])
    publish("caution_signs", ["Set", "Confirmed, and marked", "Reversed, and marked"], rows)
