"""Faults in files: each is named, and its advised cure works. Arrays have the finer tests."""

import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hhrf_nipype import InputOptions, fit_arrays, load_results
from hhrf_nipype.interfaces import CollectRuns, PrepareStudy
from hhrf_nipype.io.geometry import GEOMETRIES
from hhrf_nipype.io.preflight import Request, check_analysis
from hhrf_nipype.sources.fmriprep.discovery import discover
from tests.stats_model.models import run as run_node
from tests.stats_model.models import write_model
from tests.studies import (
    AFFINE,
    BOLD,
    CONFOUNDS,
    EVENTS,
    MASK,
    ON_DISK,
    TASK,
    TR,
    TinyStudy,
    assert_same_maps,
    edit_image,
    edit_table,
    maps_of,
    read_image,
    save_image,
    simulate,
)

SLABS = np.indices(MASK.shape, "i2")[0] + 1


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return TinyStudy(tmp_path, simulate(4))


@pytest.fixture
def warned(study, capsys, monkeypatch):
    """By code, the warnings of a dry run, which cannot read a series; or else its error."""
    for geometry in GEOMETRIES.values():
        monkeypatch.setattr(geometry, "read_series", None)

    def warned(*flags):
        status, printed = study.run("--dry-run", *flags), "".join(capsys.readouterr())
        lines = re.findall(r"Warning: (.*?) \[([a-z-]+)\]", " ".join(printed.split()))
        said = {code: " ".join(x for x, own in lines if own == code) for _, code in lines}
        return {"error": printed} if status else said

    return warned


def advice(text):
    """The flags with which a warning ends."""
    return shlex.split(text[text.rindex(" --") :].removesuffix("."))


def edit_events(study, **columns):
    for path in study.every(EVENTS):
        edit_table(path, lambda table: table.assign(**columns))


def response_times(table):
    return np.where(table.index % 6, 0.4 + table.index % 13 / 10, 0).round(2)


def test_dark_volumes_are_censored_and_named_in_the_log_the_results_and_the_report(study, capsys):
    edit_image(study.file(BOLD, "02"), np.s_[..., 97:], 3)
    words = [x for x in study.command("--censor-volumes", 1, 50, -1) if x != "--no-report"]
    study.command = lambda: words
    found, arrays = study.fit(), study.arrays()
    for label, (run,) in arrays.items():
        arrays[label] = [replace(run, censored=[0, 49, 99, *[97, 98] * (label == "02")])]
    assert_same_maps(found, maps_of(fit_arrays(arrays)))
    assert [run["outliers"] for run in study.record()["runs"]] == [[], [98, 99], [], []]

    warnings, log = load_results(study.output).warnings, " ".join(capsys.readouterr().out.split())
    page = (study.output / f"task-{TASK}_report.html").read_text()
    assert [x.code for x in warnings] == ["outlying-volumes", "sample-size", "censored"]
    assert "98 to 99 (sub-02_run-1)" in warnings[0] and "98 to 99 (sub-02_run-1)" in page
    assert [log.count(x.line) for x in warnings] == [1, 1, 1]
    places = [page.index(f">{x.code}<") for x in warnings]
    assert places == sorted(places)


@pytest.mark.parametrize(("number", "words"), [(101, "has no volume 101"), (0, "from 1")])
def test_a_volume_that_does_not_exist_is_refused(warned, number, words):
    assert words in warned("--censor-volumes", number)["error"]


def test_copied_motion_is_found_before_any_series_is_read(study, warned):
    assert warned() == {}
    shutil.copy(study.file(CONFOUNDS, "01"), study.file(CONFOUNDS, "04"))
    said = warned("--confounds", "none")["copies"]
    assert "sub-04_run-1 (as sub-01_run-1)" in said and "copies" not in warned(*advice(said))


def test_durations_in_milliseconds_are_cured_by_the_advised_flag(study, warned):
    edit_events(study, duration=25)
    said = warned()["duration-units"]
    assert warned(*advice(said.partition(" If they are in volumes")[0])) == {}


def test_a_code_in_a_modulator_is_cured_by_the_advised_flag(study, warned):
    edit_events(study, rt=response_times)
    flags = advice(warned("--modulators", "rt")["event-code"])
    assert flags == ["--missing-values", "rt=0"]
    assert "event-code" not in warned("--modulators", "rt", *flags)

    def events(**more):
        options = InputOptions(task=TASK, modulators=["rt"], **more)
        return [run.events for run in discover(study.bids, study.derivatives, options).runs]

    cured = events(missing_values=["RT=0.00"])
    edit_events(study, rt=lambda table: table.rt.replace("0.0", "n/a"))
    assert cured == events()
    assert "column of 'rtt=0'" in warned("--missing-values", "rtt=0")["error"]
    assert "COLUMN=VALUE" in warned("--missing-values", "0")["error"]


def test_a_code_is_told_and_cured_under_a_model_file(study, warned):
    edit_events(study, rt=response_times)
    steps = [{"Name": "Demean", "Input": "rt"}, {"Name": "Convolve", "Input": "rt"}]
    model = write_model(study.folder / "m.json", run_node(["rt", 1], [], steps), Input={})
    flags = advice(warned("--model", model)["event-code"])
    assert "event-code" not in warned("--model", model, *flags)


def test_a_code_is_told_and_cured_in_a_workflow(study):
    edit_events(study, rt=response_times)
    given = {"functional_runs": study.files(BOLD), "events_files": study.files(EVENTS)}
    for more, is_told in [({}, True), ({"missing_values": ["rt=0"]}, False)]:
        collected = CollectRuns(**given, repetition_time=TR, modulators=["rt"], **more).run()
        prepared = PrepareStudy(study_file=collected.outputs.study_file).run()
        said = " ".join(json.loads(Path(prepared.outputs.overview_file).read_text())["warnings"])
        assert ("give missing_values=['rt=0']." in said) == is_told and "--" not in said


def test_a_participant_with_a_code_is_left_out_by_the_advised_flags(study, warned):
    TinyStudy(study.folder, simulate(6))
    edit_table(study.bids / "participants.tsv", lambda x: x.assign(age=[24, 31, 999, 28, 22, 35]))
    said = warned("--covariates", "age")
    assert "For sub-03, age is 999" in said["participant-code"]
    said = warned("--covariates", "age", "--missing-values", "age=999", "--skip-unusable")
    assert "sub-03" in said["left-out"] and "participant-code" not in said


def test_a_modulator_whose_mean_differs_between_the_sides_of_a_contrast(study, warned):
    flags = "--modulators", "rt", "--contrast", "d=faces - houses"
    for gap in (0, 0.5):
        edit_events(
            study, rt=lambda x, gap=gap: 1 + x.index % 7 / 10 + gap * (x.trial_type == "faces")
        )
        assert ("modulator-means" in warned(*flags)) == bool(gap)
    assert "modulator-means" not in warned(*flags[:2])


def test_names_that_count_from_0_are_not_given_to_the_neighbours(study, warned):
    save_image("lobes.nii", SLABS)
    for first, expected in [(0, ["1", "2", "3", "4"]), (1, list("abcd"))]:
        pd.DataFrame({"index": np.arange(4) + first, "name": list("abcd")}).to_csv(
            "lobes.tsv", sep="\t", index=False
        )
        assert list(warned("--regions", "lobes.nii")) == ["atlas-numbering"] * (first == 0)
        request = Request(images=replace(Request().images, regions=["lobes.nii"]))
        found = discover(study.bids, study.derivatives, InputOptions(task=TASK))
        assert [x.name for x in check_analysis(found, request).coverage.regions] == expected


@pytest.mark.parametrize("flag", ["--regions", "--atlas"])
def test_every_lost_label_is_named(warned, flag):
    fine = SLABS.repeat(3, axis=0)
    # Between the data's voxels, and outside the brain mask.
    fine[2], fine[1, 0, 0] = np.arange(20, 29).reshape(3, 3), 30
    affine = AFFINE @ np.diag([1 / 3, 1, 1, 1])
    affine[0, 3] -= 1
    save_image("fine.nii", fine, affine)
    said = warned(flag, "fine.nii")["lost-regions"]
    assert re.findall(r"\b[23]\d\b(?![/-])", said) == [str(x) for x in (*range(20, 29), 30)]


@pytest.mark.parametrize("flag", ["--mask", "--brain-mask", "--regions", "--atlas"])
@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("sub-01_space-T1w_mask.nii", "error", "own space"),
        ("space-MNI152NLin6Asym_mask.nii", "other-space", "MNI152NLin6Asym"),
        ("label-GM_probseg.nii", "error", "Threshold it"),
    ],
)
def test_an_image_that_is_not_what_it_is_taken_for(warned, flag, name, code, words):
    save_image(name, SLABS * 20 if "probseg" in name else MASK.astype("u1"))
    assert words in warned(flag, name)[code]


def test_probabilities_in_whole_numbers_are_no_mask(warned, rng):
    save_image("grey.nii", rng.integers(1, 100, MASK.shape, "u1"))
    save_image("lobes.nii", SLABS)
    assert list(warned("--mask", "grey.nii")) == ["not-a-mask"] and not warned(
        "--mask", "lobes.nii"
    )


def test_region_tables_are_matched_by_name(study, rng):
    names, arrays = [f"r{n}" for n in range(MASK.sum())], study.arrays()
    for label in study.subjects:
        table = pd.DataFrame(read_image(study.file(BOLD, label))[MASK][ON_DISK].T, columns=names)
        own = names if label == "01" else rng.permutation(names[label == "03" :])
        table[own].to_csv(study.file("seg-A_timeseries.tsv", label), sep="\t", index=False)
        arrays[label] = [replace(run, series=run.series[:, 1:]) for run in arrays[label]]
    assert study.run("--data-format", "table") == 0
    results = load_results(study.output)
    z = results.table("tests").query("contrast == 'faces'").set_index("region").z
    assert z[names[1:]].tolist() == pytest.approx(
        fit_arrays(arrays).get("z", contrast="faces"), 0.02
    )
    assert any(x.code == "lost-regions" and "r0 (not in 03)" in x for x in results.warnings)


def test_a_models_input_may_list_more_than_exists(study, warned):
    wanted = {"subject": ["01", "02", "03", "09"], "run": [1, 2]}
    path = write_model(study.folder / "m.json", run_node(["trial_type.*", 1], []), Input=wanted)
    said = warned("--model", path)["absent-input"]
    assert "Left out: sub-09, run-2." in said
    write_model(path, run_node(["trial_type.*", 1], []), Input={"run": [2]})
    assert "run" in warned("--model", path)["error"]
