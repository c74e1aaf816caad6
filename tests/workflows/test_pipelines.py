"""Pipelines shaped like public ones, with only a join and our workflow added, under MultiProc.

The shapes are those of Nipype's tutorial, of poldracklab/ds003-post-fMRIPrep-analysis, and of the
NARPS teams as Inria-Empenn/narps_open_pipelines has them. Each must give the command's maps.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from networkx import ancestors
from nilearn.image import smooth_img
from nipype import DataSink, Function, IdentityInterface, JoinNode, MapNode, Node, Workflow
from nipype.algorithms.misc import Gunzip
from nipype.algorithms.modelgen import SpecifyModel, SpecifySPMModel
from nipype.interfaces.fsl import Level1Design
from nipype.interfaces.io import SelectFiles

from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.workflows import init_hhrf_wf
from tests.studies import (
    BOLD,
    BRAIN_MASK,
    CONFOUNDS,
    CONTRAST,
    EVENTS,
    TR,
    TinyStudy,
    assert_same_maps,
    differ,
    edit_image,
    edit_table,
    read_maps,
    simulate,
)

pytestmark = pytest.mark.slow

SUBJECTS, RUNS = ["03", "01", "02"], ["1", "2"]
SECONDS = {"input_units": "secs", "time_repetition": TR, "high_pass_filter_cutoff": 128}
DIFFERENCE = ("faces_vs_houses", "T", ["faces", "houses"], [1, -1])


def make_study(folder):
    """Runs of unequal lengths, a modulator, a rare condition, and one run with a smaller mask."""
    subjects, rng = simulate(n_runs=2), np.random.default_rng(1)
    for count, runs in zip((88, 94, 100), subjects.values(), strict=True):
        first = runs[0]
        events = {name: x[x[:, 0] < count * TR - 10] for name, x in first.events.items()}
        series, confounds = first.series[:count], first.confounds[:count]
        runs[0] = replace(first, series=series, confounds=confounds, events=events)
        runs[1] = replace(runs[1], events={**runs[1].events, "missed": np.array([[0.0, 1.0]])})
    study = TinyStudy(folder, subjects)
    for path in study.every(EVENTS):
        edit_table(path, lambda table: table.assign(gain=rng.integers(10, 40, len(table))))
    edit_image(study.file(BRAIN_MASK, "02", 2), (1, 1), 0)
    return study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def by_command(study):
    return study.fit("--contrast", CONTRAST)


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workflow = Workflow("l1", base_dir=str(tmp_path))
    workflow.config["execution"].update(crashdump_dir=str(tmp_path), poll_sleep_duration=0.02)
    return workflow


def run(workflow):
    return workflow.run("MultiProc", {"n_procs": 2})


def infosource(name="infosource", **iterables):
    node = Node(IdentityInterface(list(iterables)), name)
    node.iterables = list(iterables.items())
    return node


def selector(study, run="*"):
    stem = f"sub-{{subject_id}}/func/*_run-{run}_"
    endings = {"bold": BOLD, "mask": BRAIN_MASK, "confounds": CONFOUNDS}
    templates = {name: f"derivatives/fmriprep/{stem}{x}" for name, x in endings.items()}
    return Node(SelectFiles(templates | {"events": stem + EVENTS}, base_directory=study.bids), "s")


def step(function, *mapped, **inputs):
    interface = Function(function=function)
    interface.inputs.trait_set(**inputs)
    name = function.__name__
    return MapNode(interface, list(mapped), name=name) if mapped else Node(interface, name)


def add_hhrf(workflow, source, joined, units="secs", **arguments):
    """All that a user adds. ``joined`` gives each of our inputs its node and output."""
    join = JoinNode(IdentityInterface(list(joined)), name="join", joinsource=source)
    usual = {"task": "demo", "report": False, "output_dir": "results", "contrasts": [DIFFERENCE]}
    hhrf = init_hhrf_wf(**usual | arguments)
    hhrf.inputs.inputnode.trait_set(units=units, repetition_time=TR, slice_time_ref=0.0)
    for name, (node, output) in joined.items():
        workflow.connect(node, output, join, name)
        workflow.connect(join, name, hhrf, f"inputnode.{name}")
    return hhrf


def bunch(events, style="plain"):
    import pandas as pd
    from nipype.interfaces.base import Bunch

    table, names = pd.read_csv(events, sep="\t"), ["faces", "houses", "missed"]
    rows = [table[table.trial_type == name] for name in names]
    fields = {"onsets": [x.onset.tolist() for x in rows], "durations": [[1.0] for _ in rows]}
    fields |= {"amplitudes": None, "tmod": None, "regressors": None, "regressor_names": None}
    gain = rows[0].gain.to_numpy()
    if style == "spm":
        fields["pmod"] = [Bunch(name=["gain"], poly=[1], param=[gain.tolist()]), None, None, None]
    if style == "fsl":
        names.append("faces_x_gain")
        fields["onsets"].append(rows[0].onset.to_numpy())
        fields["durations"].append([1.0])
        fields["amplitudes"] = [[1], [1], [1], gain - gain.mean()]
    return Bunch(conditions=names, **fields)


def motion(confounds):
    from pathlib import Path

    import numpy as np

    np.savetxt("rp_f.txt", np.loadtxt(confounds, skiprows=1), "%25.17e")
    return str(Path("rp_f.txt").absolute())


def smooth(bold, fwhm):
    from pathlib import Path

    from nilearn.image import smooth_img

    smooth_img(bold, fwhm).to_filename("filtered_func_data.nii.gz")
    return str(Path("filtered_func_data.nii.gz").absolute())


def copy(bold):
    import shutil
    from pathlib import Path

    return shutil.copy(bold, str(Path("filtered_func_data.nii.gz").absolute()))


def remove(_, subject_id, folder):
    from pathlib import Path

    for path in Path(folder).glob(f"*subject_id_{subject_id}*/**/*.nii*"):
        path.unlink(missing_ok=True)


def add_removal(workflow, source, trigger):
    removal = step(remove, folder=str(Path(workflow.base_dir, workflow.name)))
    workflow.connect(source, "subject_id", removal, "subject_id")
    workflow.connect(*trigger, removal, "_")
    return removal


def images_left(workflow):
    return list(Path(workflow.base_dir, workflow.name).glob("_*/**/*.nii*"))


def spm_contrasts(subject_id):
    columns = ["faces", "facesxgain^1", "houses"]
    return [
        ["faces", "T", columns, [1, 0, 0]],
        ["negative effect of gain", "T", columns, [0, -1, 0]],
        ["faces_vs_houses", "T", columns, [1, 0, -1]],
    ]


def concatenating(pipeline, study):
    source, files = infosource(subject_id=SUBJECTS), selector(study)
    gunzip = MapNode(Gunzip(), "in_file", name="gunzip")
    info, realign = step(bunch, "events", style="spm"), step(motion, "confounds")
    specify = Node(SpecifySPMModel(concatenate_runs=True, output_units="scans", **SECONDS), "m")
    contrasts = step(spm_contrasts)
    pipeline.connect(
        [
            *((source, node, [("subject_id", "subject_id")]) for node in (files, contrasts)),
            (files, gunzip, [("bold", "in_file")]),
            (files, info, [("events", "events")]),
            (files, realign, [("confounds", "confounds")]),
            (gunzip, specify, [("out_file", "functional_runs")]),
            (info, specify, [("out", "subject_info")]),
            (realign, specify, [("out", "realignment_parameters")]),
        ]
    )
    joined = {"session_info": (specify, "session_info"), "contrasts": (contrasts, "out")}
    removal = add_removal(pipeline, source, joined["session_info"])
    return source, joined | {"mask": (files, "mask")}, removal


def test_narps_with_spm_concatenates_modulates_and_deletes(pipeline, study):
    source, joined, removal = concatenating(pipeline, study)
    hhrf = add_hhrf(pipeline, source, joined, "scans", contrasts=None)
    pipeline.connect(hhrf, "outputnode.images_read", removal, "wait")
    run(pipeline)
    assert images_left(pipeline) == []
    gain = "negative effect of gain=-faces_x_gain"
    expected = study.fit("--modulators", "faces:gain", "--contrast", CONTRAST, "--contrast", gain)
    assert MapKey("z", "negative effect of gain") in expected
    assert_same_maps(read_maps("results"), expected)


def test_a_removal_that_did_not_wait_is_named_as_the_cause(pipeline, study):
    source, joined, removal = concatenating(pipeline, study)
    hhrf = add_hhrf(pipeline, source, joined | {"groups": (removal, "out")}, "scans")
    # That edge only makes sure that the removal wins the race.
    pipeline.disconnect(pipeline.get_node("join"), "groups", hhrf, "inputnode.groups")
    hhrf.inputs.inputnode.skip_unusable = True
    with pytest.raises(RuntimeError, match=r"deleted before.*outputnode\.images_read") as raised:
        run(pipeline)
    assert "datalad" not in str(raised.value) and "problems with" not in str(raised.value)


def by_run(pipeline, study, subjects, runs, style="plain"):
    files, feat = selector(study, "{run_id}"), step(copy)
    info, realign = step(bunch, style=style), step(motion)
    pipeline.connect(subjects, "subject_id", files, "subject_id")
    pipeline.connect(runs, "run_id", files, "run_id")
    for node, name in [(feat, "bold"), (info, "events"), (realign, "confounds")]:
        pipeline.connect(files, name, node, name)
    return {
        "functional_runs": (feat, "out"),
        "subject_info": (info, "out"),
        "confounds_files": (realign, "out"),
        "mask": (files, "mask"),
    }


def specified(pipeline, parts):
    specify = Node(SpecifyModel(**SECONDS), "specify")
    pipeline.connect(*parts["functional_runs"], specify, "functional_runs")
    pipeline.connect(*parts["subject_info"], specify, "subject_info")
    pipeline.connect(*parts["confounds_files"], specify, "realignment_parameters")
    return {"session_info": (specify, "session_info"), "mask": parts["mask"]}


def test_narps_with_fsl_iterates_over_runs_and_deletes(pipeline, study):
    source = infosource(subject_id=SUBJECTS, run_id=RUNS)
    joined = specified(pipeline, by_run(pipeline, study, source, source, "fsl"))
    rows = [
        ("gain", "T", ["faces", "faces_x_gain", "faces_x_gainTD"], [0, 1, 0], [1, 1]),
        DIFFERENCE,
    ]
    contrasts = [*rows, ("either", "F", rows)]
    design = Node(Level1Design(interscan_interval=TR, contrasts=contrasts), "design")
    design.inputs.trait_set(bases={"dgamma": {"derivs": True}}, model_serial_correlations=True)
    pipeline.connect(*joined["session_info"], design, "session_info")
    removal = add_removal(pipeline, source, (design, "fsf_files"))
    hhrf = add_hhrf(pipeline, source, joined, contrasts=contrasts)
    pipeline.connect(hhrf, "outputnode.images_read", removal, "wait")
    run(pipeline)
    assert images_left(pipeline) == [] and len(list(Path().glob("l1/*/design/run0.fsf"))) == 6
    expected = study.fit(
        *("--modulators", "faces:gain", "--contrast", CONTRAST, "--contrast", "gain=faces_x_gain"),
        *("--f-contrast", "either=faces_x_gain; faces - houses"),
    )
    assert_same_maps(read_maps("results"), expected)


@pytest.mark.parametrize("route", [specified, lambda _, parts: parts], ids=["sessions", "bunches"])
def test_runs_are_joined_and_then_subjects(pipeline, study, by_command, route):
    subjects, runs = infosource("subjects", subject_id=SUBJECTS), infosource(run_id=RUNS)
    parts = route(pipeline, by_run(pipeline, study, subjects, runs))
    first = JoinNode(IdentityInterface(list(parts)), name="runs", joinsource=runs)
    for name, (node, output) in parts.items():
        pipeline.connect(node, output, first, name)
        parts[name] = (first, name)
    add_hhrf(pipeline, subjects, parts | {"subject_labels": (subjects, "subject_id")})
    run(pipeline)
    assert_same_maps(read_maps("results"), by_command)


def wait():
    pass


def test_removed_node_directories_can_be_made_to_wait(pipeline, study, by_command):
    pipeline.config["execution"]["remove_node_directories"] = True
    source = infosource(subject_id=SUBJECTS, run_id=RUNS)
    parts = by_run(pipeline, study, source, source)
    joined = specified(pipeline, parts)
    hhrf = add_hhrf(pipeline, source, joined)
    hold = Node(Function(function=wait), "hold")
    pipeline.connect(*parts["functional_runs"], hold, "images")
    pipeline.connect(*joined["session_info"], hold, "links")
    pipeline.connect(hhrf, "outputnode.images_read", hold, "read")
    run(pipeline)
    assert images_left(pipeline) == []
    assert_same_maps(read_maps("results"), by_command)


def look_up(sub, files):
    return (*files[sub], 2.0)


def test_ds003_looks_up_each_subjects_files(pipeline, study, by_command):
    names = ["bold", "events", "confounds", "mask", "tr"]
    columns = zip(*map(study.files, [BOLD, EVENTS, CONFOUNDS, BRAIN_MASK]), strict=True)
    files = {x: [*own[:3], own[3][-1]] for x, own in zip(study.subjects, columns, strict=True)}
    source = Node(Function(function=look_up, output_names=names), "datasource")
    source.inputs.files, source.iterables = files, ("sub", SUBJECTS)
    info = step(bunch, "events")
    pipeline.connect(source, "events", info, "events")
    ours = {"functional_runs": "bold", "confounds_files": "confounds", "repetition_time": "tr"}
    joined = {name: (source, output) for name, output in (ours | {"mask": "mask"}).items()}
    add_hhrf(pipeline, source, joined | {"subject_info": (info, "out")})
    run(pipeline)
    assert_same_maps(read_maps("results"), by_command)


def smoothing(pipeline, study, subjects, widths):
    files, smoothed = selector(study), step(smooth, "bold")
    info, realign = step(bunch, "events"), step(motion, "confounds")
    pipeline.connect(subjects, "subject_id", files, "subject_id")
    pipeline.connect(widths, "fwhm", smoothed, "fwhm")
    for node, name in [(smoothed, "bold"), (info, "events"), (realign, "confounds")]:
        pipeline.connect(files, name, node, name)
    parts = {"functional_runs": smoothed, "subject_info": info, "confounds_files": realign}
    parts = {name: (node, "out") for name, node in parts.items()}
    return specified(pipeline, parts | {"mask": (files, "mask")})


@pytest.fixture(scope="module")
def by_width(tmp_path_factory):
    maps = {}
    for fwhm in (4, 7.5):
        study = make_study(tmp_path_factory.mktemp("smoothed"))
        for path in study.every(BOLD):
            smooth_img(path, fwhm).to_filename(path)
        maps[fwhm] = study.fit("--contrast", CONTRAST)
    assert differ(*maps.values())
    return maps


def test_the_tutorial_iterates_over_subjects_and_widths(pipeline, study, by_width):
    source = infosource(subject_id=SUBJECTS, fwhm=list(by_width))
    joined = smoothing(pipeline, study, source, source)
    # Not on session_info: one width's removal would hash its images as the other deletes them.
    removal = add_removal(pipeline, source, (source, "fwhm"))
    joined |= {"fwhm": (source, "fwhm"), "subject_labels": (source, "subject_id")}
    hhrf = add_hhrf(pipeline, source, joined, iterables=("fwhm", list(by_width)))
    sink = Node(DataSink(base_directory=str(Path("sink").absolute())), "sink")
    pipeline.connect(hhrf, "outputnode.z_maps", sink, "z")
    pipeline.connect(hhrf, "outputnode.output_dir", sink, "whole")
    pipeline.connect(hhrf, "outputnode.images_read", removal, "wait")
    graph = run(pipeline)
    for node in (node for node in graph if node.name == "remove"):
        assert [x.name for x in ancestors(graph, node)].count("read") == 2, "it waits for both"
    assert images_left(pipeline) == []
    for fwhm, expected in by_width.items():
        assert_same_maps(read_maps(f"results/_fwhm_{fwhm}"), expected)
        assert_same_maps(read_maps(f"sink/whole/_fwhm_{fwhm}"), expected)
    assert len(list(Path("sink/z").rglob("*contrast-faces_stat-z*"))) == 2


@pytest.mark.parametrize("has_labels", [False, True])
def test_widths_are_never_pooled_as_runs(pipeline, study, has_labels):
    source = infosource(subject_id=SUBJECTS, fwhm=[4, 8])
    joined = smoothing(pipeline, study, source, source)
    if has_labels:
        joined["subject_labels"] = (source, "subject_id")
    add_hhrf(pipeline, source, joined)
    with pytest.raises(
        RuntimeError, match="processed in two ways, give init_hhrf_wf those iterables"
    ):
        run(pipeline)


def test_widths_of_another_node_need_no_join(pipeline, study, by_width):
    source, widths = infosource(subject_id=SUBJECTS), infosource("widths", fwhm=list(by_width))
    hhrf = add_hhrf(pipeline, source, smoothing(pipeline, study, source, widths), output_dir=None)
    sink = Node(DataSink(base_directory=str(Path("sink").absolute())), "sink")
    pipeline.connect(hhrf, "outputnode.output_dir", sink, "@results")
    run(pipeline)
    for fwhm, expected in by_width.items():
        assert_same_maps(read_maps(f"sink/_fwhm_{fwhm}"), expected)
