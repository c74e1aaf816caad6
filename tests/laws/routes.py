"""One random study, and the four ways to give it to the model.

Conditions, subjects and groups are known by their *roles*, which a study's ``names`` turn into
what the product sees. Maps come back under the roles, so two studies can be compared key by key.
"""

from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd
from nipype.algorithms.modelgen import SpecifyModel
from nipype.interfaces.base import Bunch

from hhrf_nipype import InferenceOptions, ModelOptions, fit_arrays, load_results
from hhrf_nipype.cli.run import main
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.options import flag
from hhrf_nipype.simulation.bids import write_runs
from hhrf_nipype.simulation.studies import jittered, simulate_run, sustained_response
from hhrf_nipype.workflows import init_hhrf_wf
from tests.stats_model import models
from tests.studies import maps_of

TR, N_VOLUMES, GRID = 2.0, 120, (12, 1, 1)
SUBJECTS = [f"s{n}" for n in range(8)]
MODULATOR = "m"
"""The role of the response to a's ``rt``."""

CONTRASTS = {
    "a": {"a": 1},
    "b": {"b": 1},
    "m": {"m": 1},
    "less": {"a": -1},
    "tenfold": {"a": 10},
    "difference": {"a": 1, "b": -1},
    "reversed": {"a": -3, "b": 3},
    "sum": {"a": 1, "b": 2},
    "small": {"a": -0.01, "b": -0.02},
}
F_CONTRASTS = {
    "any": [{"a": 1}, {"b": 1}, {"m": 1}],
    "rescaled": [{"a": -5}, {"b": 1}, {"m": 0.1}],
}
SIGNED = {
    *("effect", "z", "fdr_z", "canonical_z", "wald_z"),
    *("response", "amplitude", "unshrunk_amplitude", "unshrunk_response"),
}
"""The quantities that change sign with the response, unless they are of an F contrast."""


@dataclass(frozen=True)
class Study:
    runs: dict
    """By subject, one run."""
    times: dict
    """By subject, the modulator's value at each event of a."""
    ages: dict
    names: dict = field(default_factory=dict)
    order: np.ndarray = field(default_factory=lambda: np.arange(GRID[0]))
    """The location that each voxel holds."""

    def name(self, role):
        return self.names.get(role, role)

    def by_label(self, values):
        return dict(sorted((self.name(role), value) for role, value in values.items()))

    @property
    def groups(self):
        return {role: self.name("xy"[n % 2]) for n, role in enumerate(SUBJECTS)}

    def named_run(self, subject):
        run = self.runs[subject]
        events = self.by_label(run.events)
        return replace(run, series=run.series[:, self.order], events=events)


def random_study(seed):
    rng = np.random.default_rng(seed)
    responses = np.array([sustained_response(0, 1), sustained_response(3, 1)])
    regions = np.arange(GRID[0]) % 3 - 1

    def run():
        events = jittered("abc", (4, 9), N_VOLUMES * TR)(rng)
        events = {name: rows + np.array([0, 1]) for name, rows in events.items()}
        peaks = {
            x: rng.normal(mean, 0.3, GRID[0]) for x, mean in {"a": 2, "b": 1, "c": -1}.items()
        }
        noise = {"noise_sd": 0.7, "autocorrelation": 0.2}
        return simulate_run(
            rng, events, responses, regions, peaks, n_volumes=N_VOLUMES, tr=TR, **noise
        )

    runs = {subject: run() for subject in SUBJECTS}
    times = {x: rng.uniform(0.4, 2, len(run.events["a"])) for x, run in runs.items()}
    return Study(runs, times, {subject: rng.uniform(20, 60) for subject in SUBJECTS})


def fit(route, study, preset, shapes, folder):
    """Every map, by roles, with the locations in their first order."""
    # The printed step 3 takes a third of a second for each location.
    model = ModelOptions(preset=preset, correlation_voxels=1 if preset == "paper" else None)
    inference = InferenceOptions(shapes=shapes, subject_hrfs=route == "arrays")
    names = {role: study.name(role) for role in "abc"}
    names[MODULATOR] = f"{names['a']}_x_rt"
    if route == "model file":
        names = {role: f"trial_type.{name}" for role, name in names.items()} | {MODULATOR: "rt"}

    def named(weights):
        return {names[role]: weight for role, weight in weights.items()}

    contrasts = {f"t{name}": named(weights) for name, weights in CONTRASTS.items()}
    joint = {name: list(map(named, rows)) for name, rows in F_CONTRASTS.items()}
    results = ROUTES[route](study, contrasts, joint, model, inference, folder)

    roles = {name: role for role, name in (study.names | names).items()}
    asked = {f"t{name}": name for name in CONTRASTS} | {name: name for name in ["", *joint]}
    maps = {}
    for key, values in maps_of(results).items():
        if key.contrast in asked:
            fields = {x: roles.get(v, v) for x, v in key.fields().items()}
            key = MapKey(**fields | {"contrast": asked[key.contrast]})
            values = values[np.argsort(study.order)].astype(float)
            if key.versus and key.versus < key.group:
                key = key._replace(group=key.versus, versus=key.group)
                values = -values if is_signed(key) or key.quantity == "latency" else values
            maps[key] = values.reshape(GRID[0], -1)
    return maps


def is_signed(key):
    return key.quantity in SIGNED and key.contrast not in F_CONTRASTS


def _by_arrays(study, contrasts, f_contrasts, model, inference, _folder):
    def with_modulator(subject):
        run, times = study.named_run(subject), study.times[subject]
        rows = np.column_stack([study.runs[subject].events["a"], times - times.mean()])
        return [replace(run, events=run.events | {f"{study.name('a')}_x_rt": rows})]

    return fit_arrays(
        study.by_label({subject: with_modulator(subject) for subject in SUBJECTS}),
        contrasts=contrasts,
        f_contrasts=f_contrasts,
        groups=study.by_label(study.groups),
        covariates={"age": study.by_label(study.ages)},
        model=model,
        inference=inference,
    )


def _written(study, folder):
    """The derivatives' folder of a BIDS data set."""
    columns = {"group": study.by_label(study.groups), "age": study.by_label(study.ages)}
    runs = study.by_label({subject: [study.named_run(subject)] for subject in SUBJECTS})
    derivatives = write_runs(runs.items(), np.ones(GRID, bool), folder, participants=columns)
    for label, times in study.by_label(study.times).items():
        (path,) = folder.glob(f"sub-{label}/func/*_events.tsv")
        table = pd.read_csv(path, sep="\t")
        table.loc[table["trial_type"] == study.name("a"), "rt"] = times
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return derivatives


def _by_command(study, model, inference, folder, *words):
    words = [folder, folder / "out", "group", "--derivatives", _written(study, folder), *words]
    for name, value in (asdict(model) | {"shapes": inference.shapes}).items():
        words += [] if value is None else [flag(name), value]
    assert main([*map(str, words), "--plugin", "Linear", "--no-report"]) == 0
    return load_results(folder / "out")


def _by_flags(study, contrasts, f_contrasts, model, inference, folder):
    def text(weights):
        return " ".join(f"{weight:+} * {name}" for name, weight in weights.items())

    words = ["--task", "sim", "--confounds", "none", "--modulators", f"{study.name('a')}:rt"]
    words += ["--group-by", "group", "--covariates", "age"]
    words += [f"--contrast={name}={text(weights)}" for name, weights in contrasts.items()]
    words += [f"--f-contrast={name}={';'.join(map(text, x))}" for name, x in f_contrasts.items()]
    return _by_command(study, model, inference, folder, *words)


def _by_model_file(study, contrasts, f_contrasts, model, inference, folder):
    tests = [models.contrast(name, weights) for name, weights in contrasts.items()]
    for name, rows in f_contrasts.items():
        zeros = {column: 0 for row in rows for column in row}
        tests.append(models.contrast(name, [zeros | row for row in rows], "F"))
    steps = [{"Name": "Demean", "Input": "rt"}, models.FACTOR]
    steps.append({"Name": "Convolve", "Input": ["trial_type.*", "rt"]})
    x, y = (f"group.{study.name(role)}" for role in "xy")
    between = [models.contrast("apart", {x: 1, y: -1}), models.contrast("older", {"age": 1})]
    path = models.write_model(
        folder / "model.json",
        models.run(["trial_type.*", "rt", 1], tests, steps),
        models.dataset(x=["group", "age"], contrasts=between),
        Input={"task": ["sim"]},
    )
    return _by_command(study, model, inference, folder, "--model", path)


def _by_session_info(study, contrasts, f_contrasts, model, inference, folder):
    derivatives = _written(study, folder)

    def session_info(subject):
        events = study.named_run(subject).events
        modulator = Bunch(name=["rt"], param=[study.times[subject].tolist()], poly=[1])
        bunch = Bunch(
            conditions=list(events),
            onsets=[rows[:, 0].tolist() for rows in events.values()],
            durations=[[1.0]] * len(events),
            pmod=[modulator if name == study.name("a") else None for name in events],
        )
        return SpecifyModel(
            subject_info=[bunch],
            functional_runs=list(derivatives.glob(f"sub-{study.name(subject)}/*/*_bold.nii.gz")),
            input_units="secs",
            time_repetition=TR,
            high_pass_filter_cutoff=128,
        ).run().outputs.session_info  # fmt: skip

    workflow = init_hhrf_wf(
        contrasts=[(name, "T", list(x), list(x.values())) for name, x in contrasts.items()],
        f_contrasts=f_contrasts,
        output_dir=folder / "out",
        model=model,
        inference=inference,
        report=False,
    )
    workflow.base_dir = workflow.config["execution"]["crashdump_dir"] = str(folder)
    workflow.inputs.inputnode.trait_set(
        session_info=list(map(session_info, SUBJECTS)),
        groups=list(study.groups.values()),
        covariates={"age": list(study.ages.values())},
        units="secs",
        repetition_time=TR,
        slice_time_ref=0.0,
    )
    workflow.run()
    return load_results(folder / "out")


ROUTES = {
    "arrays": _by_arrays,
    "flags": _by_flags,
    "model file": _by_model_file,
    "session_info": _by_session_info,
}
