"""--model among the other flags, and the maps that it gives."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from hhrf_nipype import InputError, InputOptions, load_results
from hhrf_nipype.cli.run import main
from hhrf_nipype.workflows import init_hhrf_bids_wf
from scenarios import zoo
from tests.stats_model.models import A, contrast, dataset, run, write_model


def command(bids, output, *more):
    words = [bids, output, "group", "--derivatives", bids / "derivatives", "--plugin", "Linear"]
    return list(map(str, [*words, *more]))


@pytest.mark.slow
def test_the_maps_are_those_of_the_same_model_in_flags(single, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    contrasts = [contrast("F > M", {"sex.F": 1, "sex.M": -1}), contrast("older", {"age": 1})]
    first = run(["trial_type.*", "trans_*", "rot_*", 1], Options={"HighPassFilterCutoffHz": 0.01})
    write_model(
        tmp_path / "m.json", first, dataset(x=["sex", "age"], contrasts=contrasts), Input={}
    )
    workflow = init_hhrf_bids_wf(
        bids_dir=single,
        derivatives_dir=single / "derivatives",
        output_dir="by model",
        inputs=InputOptions(stats_model="m.json"),
        contrasts={"twice": {A: 2}},
    )
    workflow.base_dir = str(tmp_path)
    workflow.run()
    flags = ["--task", "rhymes", "--high-pass", 100, "--group-by", "sex", "--covariates", "age"]
    flags += ["--contrast", "d=word - pseudoword", "--no-report"]
    assert main(command(single, "by flags", *flags)) == 0
    ours, theirs = load_results("by model"), load_results("by flags")
    assert list(ours.contrasts)[2:] == ["d", "twice"]
    pairs = [({}, {}), ({"group": "F"}, {"group": "F"}), ({"term": "older"}, {"covariate": "age"})]
    for own, other in [*pairs, ({"term": "F > M"}, {"group": "F", "versus": "M"})]:
        for quantity in ("z", "effect"):
            expected = theirs.get(quantity, contrast="d", **other)
            assert_allclose(ours.get(quantity, contrast="d", **own), expected, atol=1e-4)
    page = (tmp_path / "by model" / "task-rhymes_report.html").read_text()
    assert "BIDS Stats Model mine (m.json)" in page and "centred predictors" not in page


def test_a_model_may_name_the_columns_of_a_joined_table(single, tmp_path, capsys):
    labels = [path.name for path in single.glob("sub-*")]
    rows = "".join(f"{label},{n**2}\n" for n, label in enumerate(labels))
    (scores := tmp_path / "scores.csv").write_text(f"participant_id,score\n{rows}")
    group = dataset(x=[1, "age", "score"], contrasts=[contrast("better", {"score": 1})])
    write_model(tmp_path / "m.json", run(["trial_type.*", 1]), group, Input={})
    words = command(single, tmp_path / "out", "--model", tmp_path / "m.json", "--dry-run")
    assert main(words) != 0 and "score" in capsys.readouterr().err
    assert main([*words, "--participants", str(scores)]) == 0


def test_a_dry_run_shows_the_translation_of_the_input(repeated, tmp_path, capsys):
    wanted = {"Task": "rhymes", "session": ["pre"], "run": [2], "suffix": ["bold"]}
    path = write_model(tmp_path / "m.json", run() | {"Level": "run"}, Input=wanted)
    assert main(command(repeated, tmp_path / "out", "--model", path, "--dry-run")) == 0
    printed = capsys.readouterr().out
    assert "subject: sub-01_ses-pre_run-2, sub-02_ses-pre_run-2, sub-03_ses-pre_run-2\n" in printed
    assert "contrast d = trial_type.word - trial_type.pseudoword (node 'run')" in printed
    assert "departs from the schema" in printed and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--task other", "--participant-label 05", "--space T1w", "--filters run=2",
        "--confounds motion24", "--confounds motion", "--high-pass 90", "--high-pass 128",
        "--conditions word", "--modulators rt", "--split-by run", "--group-by sex",
    ],
)  # fmt: skip
def test_a_flag_that_contradicts_the_model_is_refused(single, tmp_path, capsys, flags):
    wanted = {"task": ["rhymes"], "subject": ["01", "02", "03"], "run": [1], "space": ["MNI"]}
    path = write_model(tmp_path / "m.json", run(), Input=wanted)
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(command(single, tmp_path / "out", "--model", path, *flags.split())))
    message = capsys.readouterr().err.splitlines()[-1]
    assert flags.split()[0] in message and "contradicts" in message


def test_flags_may_agree_narrow_and_add(single, tmp_path, capsys):
    wanted = {"task": ["rhymes", "other"], "subject": ["01", "02", "03", "04"]}
    first = run(Options={"HighPassFilterCutoffHz": 0.01})
    flags = ["--model", write_model(tmp_path / "m.json", first, Input=wanted), "--dry-run"]
    flags += ["--task", "rhymes", "--participant-label", "01", "02", "04", "--high-pass", 100]
    assert main(command(single, tmp_path / "out", *flags)) == 0
    assert "Subjects:   3: 01, 02, 04" in capsys.readouterr().out
    assert main(command(single, tmp_path / "out", *flags, "--contrast", f"d={A}")) == 2
    assert "has a contrast 'd' already" in capsys.readouterr().err


def test_a_task_or_a_model_is_needed(single, capsys):
    with pytest.raises(InputError, match="Give --task, or a --model"):
        InputOptions()
    with pytest.raises(SystemExit, match="2"):
        main(command(single, "out"))
    assert "--task and --model is required" in capsys.readouterr().err


def test_pybids_and_bsmschema_are_imported_only_for_a_model(single, tmp_path):
    code = (
        "import sys; from hhrf_nipype.cli.run import main; assert main(sys.argv[1:]) == 0;"
        "sys.exit(str({'bids', 'bsmschema', 'pydantic'} & set(sys.modules)))"
    )
    words = command(single, tmp_path, "--task", "rhymes", "--dry-run")
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1] == "set()"


@pytest.mark.slow
def test_canonical_z_of_a_published_model_is_nilearns(public_data, tmp_path):
    """The two differ in their noise models, which moves z by about a tenth."""
    results, bids = zoo.run_model(public_data / "models" / "ds003_model-001_smdl.json", tmp_path)
    assert list(results.f_contrasts) == ["any_words"]
    name, *model = zoo.COMPARED["ds003_model-001"][0]
    ours = results.get("canonical_z", contrast=name)
    correlation, slope, error = zoo.agreement(ours, zoo.nilearn_z(bids, *model))
    assert correlation > 0.99 and abs(slope - 1) < 0.03 and error < 0.15
