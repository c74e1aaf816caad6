"""When each row of a series was acquired."""

import json
import re

import numpy as np
import pytest

from hhrf_nipype.io.geometry import probe
from tests.sources.datasets import (
    BOLD,
    CONFOUNDS,
    N_VOLUMES,
    REGIONS,
    names,
    noise,
    said,
    write_image,
    write_table,
)

RUN = "sub-1_task-x"
NONE = {"confounds": ["none"]}
CUT = np.isin(np.arange(N_VOLUMES), [7, 8, 30])


def timed(data, raw, derived=None, **options):
    run = data[RUN].as_by_fmriprep()
    run.raw("bold.json").write_text(json.dumps(raw))
    run.sidecar(**derived or {})
    return data.discover(**options)


@pytest.mark.parametrize(
    ("raw", "derived", "tr", "start_time"),
    [
        ({"RepetitionTime": 7, "DelayTime": 5}, {}, 7, 1),
        ({}, {"RepetitionTime": 7, "DelayTime": 5, "SliceTimingCorrected": False}, 7, 1),
        ({"RepetitionTime": 7, "DelayTime": 5}, {"StartTime": 0.25}, 7, 0.25),
        ({"RepetitionTime": 7, "SliceTiming": [0, 1.5, 0.5, 1]}, {"DelayTime": 5}, 7, 0.75),
        ({"RepetitionTime": 7, "SliceTiming": [5, 6, 6.5]}, {}, 7, 5.75),
        ({"RepetitionTime": 7, "SliceTiming": [0, 500, 1000], "DelayTime": 5}, {}, 7, 1),
        ({"RepetitionTime": 7, "FrameAcquisitionDuration": 3}, {}, 7, 1.5),
        ({"RepetitionTime": 2, "AcquisitionDuration": 80, "DelayTime": 0}, {}, 2, 1),
        ({"VolumeTiming": list(range(0, 280, 7)), "AcquisitionDuration": 2}, {}, 7, 1),
    ],
)
def test_a_volume_lies_in_the_middle_of_its_acquisition(data, raw, derived, tr, start_time):
    (run,) = timed(data, raw, derived).runs
    assert (run.tr, run.start_time) == (tr, start_time)


@pytest.mark.parametrize(
    ("raw", "message", "cure"),
    [
        ({"RepetitionTime": 2, "DelayTime": 500}, "--slice-time-ref", {"slice_time_ref": 0.5}),
        ({"RepetitionTime": 2000}, "--repetition-time", {"repetition_time": 2}),
        ({}, "--repetition-time", {"repetition_time": 2}),
    ],
)
def test_wrong_sidecars_have_a_cure(data, raw, message, cure):
    assert message in timed(data, raw).problems[0]
    (run,) = data.usable(**cure).runs
    assert (run.tr, run.start_time) == (2, 1)


def test_a_broken_sidecar_has_a_cure(data):
    data[RUN].as_by_fmriprep().raw("bold.json").write_text('{"RepetitionTime": 2,}')
    assert "With --repetition-time and --slice-time-ref" in data.discover().problems[0]
    assert data.usable(repetition_time=2, slice_time_ref=0.25).runs[0].start_time == 0.5


def test_uneven_volumes_are_refused(data):
    times = np.cumsum(np.resize([1, 3], N_VOLUMES)).tolist()
    assert "uneven gaps" in timed(data, {"VolumeTiming": times}).problems[0]


@pytest.mark.parametrize(
    ("field", "shift"), [("DelayAfterTrigger", -3), ("NumberOfVolumesDiscardedByUser", -6)]
)
def test_other_clocks_are_pointed_out_but_not_applied(data, field, shift):
    study = timed(data, {"RepetitionTime": 2, field: 3})
    assert study.runs[0].events["a"][0][0] == 2
    assert f"give --onset-shift {shift}." in said(study)
    shifted = data.usable(onset_shift=shift)
    assert shifted.runs[0].events["a"][0][0] == 2 + shift
    assert field not in said(shifted)


@pytest.mark.parametrize(
    ("n_rows", "flags", "n_raw", "dummy_scans", "absent", "censored"),
    [
        (37, CUT, None, None, [7, 8, 30], [7, 8, 30]),
        (40, CUT, 40, None, [], [7, 8, 30]),
        (35, CUT[2:], 40, None, [0, 1, 7, 8, 30], [0, 1, 7, 8, 30]),
        (35, CUT[2:], None, 2, [0, 1, 7, 8, 30], [0, 1, 7, 8, 30]),
        (35, CUT[2:], 40, 3, [0, 1, 7, 8, 30], [0, 1, 2, 7, 8, 30]),
        (38, None, 40, 2, [0, 1], [0, 1]),
        (38, None, 40, 0, [38, 39], [38, 39]),
        (40, None, 40, 2, [], [0, 1]),
    ],
)
def test_rows_are_placed_in_their_scan(data, n_rows, flags, n_raw, dummy_scans, absent, censored):
    data[RUN].as_by_xcpd(n_rows, flags, n_raw)
    study = data.usable(dummy_scans=dummy_scans, **NONE)
    (run,) = study.runs
    assert (run.n_volumes, run.absent, run.censored) == (N_VOLUMES, absent, censored)
    assert run.events["a"][0][0] == 2
    assert ("Nothing tells whether" in said(study)) == (n_raw is dummy_scans is None)


@pytest.mark.parametrize(
    ("n_rows", "flags", "n_raw", "message"),
    [
        (37, None, 40, "37 volumes, but .*bold.nii.gz has 40.*--dummy-scans 3"),
        (36, CUT, 40, "36 volumes, but .*outliers.tsv .* lists 40 and marks 3"),
        (37, 0.3 * CUT, None, "line 9: '0.3' .* neither 0"),
        (37, CUT, 80, "40 volumes, but .* has 80"),
        (80, None, 40, "raw image .* has only 40"),
    ],
)
def test_rows_that_cannot_be_placed_are_refused(data, n_rows, flags, n_raw, message):
    data[RUN].as_by_xcpd(n_rows, flags, n_raw)
    (problem,) = data.discover(**NONE).problems
    assert re.search(message, problem)


@pytest.mark.parametrize("ending", ["", "_hash-0a1b2c"])
def test_xcpds_column_of_all_that_it_cut_wins_over_that_of_motion(data, ending):
    run, by_motion = data[RUN].as_by_xcpd(37, n_raw=40), np.arange(N_VOLUMES) == 7
    flags = {f"framewise_displacement{ending}": by_motion * 1, f"denoising{ending}": CUT * 1}
    write_table(run.derived("outliers.tsv"), flags)
    assert data.usable(**NONE).runs[0].absent == [7, 8, 30]


def test_the_confounds_table_tells_the_length_even_if_no_confound_is_used(data):
    run = data[RUN].as_by_fmriprep()
    whole = data.usable().runs[0].confounds
    write_image(run.derived(f"{BOLD}.nii.gz"), N_VOLUMES - 4)
    assert "--dummy-scans 4" in data.discover(**NONE).problems[0]
    (placed,) = data.usable(dummy_scans=4).runs
    assert (placed.absent, placed.confounds) == ([0, 1, 2, 3], whole)


def test_confounds_that_were_cut_like_the_series_stay_with_their_rows(data):
    run, columns = data[RUN].as_by_xcpd(37, CUT), noise(["csf"], 37)
    write_table(run.derived(CONFOUNDS), columns)
    (placed,) = data.usable(confounds=["csf"]).runs
    assert np.array(placed.confounds["csf"])[~CUT].tolist() == columns["csf"]


@pytest.mark.parametrize(
    ("times", "is_whole"),
    [
        (range(0, 80, 2), True),
        (range(4, 44), False),
        (np.flatnonzero(~np.r_[CUT, [False] * 3]), False),
    ],
)
def test_a_column_that_counts_the_rows_is_no_region(data, times, is_whole):
    write_table(data[RUN].as_by_xcpd(40).derived(REGIONS), {"time": times} | noise(["V1", "M1"]))
    study = data.discover(**NONE)
    if is_whole:
        assert probe(study.grid_files)[0].regions == ("V1", "M1")
    else:
        assert "looks like row labels" in study.problems[0]


def test_a_table_of_unknown_length_gets_a_warning(data):
    data[RUN].as_by_xcpd(40)
    assert "rows are taken to be all the volumes" in said(data.usable(**NONE))


@pytest.mark.parametrize("runs", [["run-1", "run-2"], ["dir-AP_run-1", "dir-PA_run-1"], ["run-1"]])
def test_joined_runs_are_not_one_more_run(data, runs):
    for run in runs:
        data[f"{RUN}_{run}"].as_by_xcpd(37, CUT)
    data[RUN].as_by_xcpd(37 * len(runs), np.tile(CUT, len(runs)))
    study = data.usable(**NONE)
    assert names(study) == [f"sub-1_{run}" for run in runs]
    assert "not counted as a run: sub-1." in said(study)


def test_joined_runs_alone_are_refused(data):
    data[RUN].as_by_xcpd(80)
    for run in "12":
        write_image(data[f"{RUN}_run-{run}"].raw("bold.nii.gz"), N_VOLUMES)
    assert "seems to join the raw runs" in data.discover(**NONE).problems[0]


def test_a_run_without_a_number_is_still_a_run(data):
    data.fill("task-x", "task-x_run-2", subjects="1")
    assert names(data.usable()) == ["sub-1", "sub-1_run-2"]
