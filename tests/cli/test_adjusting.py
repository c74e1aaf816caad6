"""Terms that are adjusted for, on every route, and the count of tests."""

import pytest

from hhrf_nipype import InputError, fit_arrays
from hhrf_nipype.cli.run import main
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.workflows import init_hhrf_wf
from tests.studies import (
    BOLD,
    CONFOUNDS,
    EVENTS,
    TR,
    TinyStudy,
    assert_same_maps,
    edit_table,
    maps_of,
    read_maps,
    simulate,
)

SITES = list("vwxyz" * 3)


@pytest.fixture
def study(tmp_path):
    study = TinyStudy(tmp_path, simulate(n_subjects=len(SITES)))
    codes = [str(ord(site)) for site in SITES]
    edit_table(study.bids / "participants.tsv", lambda x: x.assign(site=SITES, code=codes))
    return study


def expected_maps(study):
    """Those of the formula that tests the sites too, without the sites' own."""
    sites = dict(zip(study.subjects, SITES, strict=True))
    covariates = {"group": study.groups, "site": sites}
    results = fit_arrays(study.arrays(), covariates=covariates, group_model="C(group) + site")
    return {key: x for key, x in maps_of(results).items() if key.term in ("", "Intercept")}


def assert_adjusted(maps, study):
    assert_same_maps(maps, expected_maps(study))
    assert MapKey("z", "faces", term="Intercept") in maps
    assert {key.term + key.covariate for key in maps} == {"", "Intercept"}


def test_the_command_adjusts_and_says_so(study):
    words = study.command("--group-by", "group", "--adjust-for", "C(code)")
    assert main([word for word in words if word != "--no-report"]) == 0
    assert_adjusted(read_maps(study.output), study)
    assert "adjusted for C(code)," in (study.output / "task-demo_report.html").read_text()


def test_arrays_and_workflows_adjust(study, tmp_path):
    sites = {"site": dict(zip(study.subjects, SITES, strict=True))}
    results = fit_arrays(
        study.arrays(), groups=study.groups, covariates=sites, adjust_for=["site"]
    )
    assert_adjusted(maps_of(results), study)
    with pytest.raises(InputError, match="must be a list"):
        fit_arrays(study.arrays(), covariates=sites, adjust_for="site")

    workflow = init_hhrf_wf(task="demo", output_dir=study.output, report=False)
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.trait_set(
        functional_runs=study.files(BOLD),
        events_files=study.files(EVENTS),
        confounds_files=study.files(CONFOUNDS),
        repetition_time=TR,
        slice_time_ref=0.0,
        groups=list(study.groups.values()),
        covariates={"site": SITES},
        adjust_for=["site"],
    )
    workflow.run()
    assert_adjusted(read_maps(study.output), study)
    assert study.record()["provenance"]["input_options"]["adjust_for"] == ["site"]


@pytest.mark.parametrize(
    ("flags", "count", "is_advised"),
    [
        ([], "2: 1 mean for 2 contrasts", False),
        (["--group-model", "site"], "36: 6 means, 10 pairs and 2 terms for 2 contrasts", True),
        (["--group-by", "group", "--adjust-for", "site"], "10: 3 means, 1 pair and 1 term", False),
    ],
)
def test_a_dry_run_counts_the_tests_and_advises_against_many_pairs(
    study, capsys, flags, count, is_advised
):
    assert study.run("--dry-run", *flags) == 0
    printed = capsys.readouterr().out
    assert f"Tests:      {count}" in printed
    assert ("name that column in --adjust-for" in printed) == is_advised
    assert len(study.fit(*flags)) and len(study.record()["tests"]) == int(count.split(":")[0])


def test_codes_are_not_taken_for_quantities_in_silence(study, capsys):
    assert study.run("--dry-run", "--adjust-for", "code") == 0
    assert "taken as quantities, not categories: code" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--group-by", "site", "--adjust-for", "C(site)"], "site cannot be in --adjust-for and"),
        (["--adjust-for", "scanner"], "participants.tsv has no column 'scanner'"),
        (["--adjust-for", "site", "C(code)"], "site is determined by C(code)"),
    ],
)
def test_what_cannot_be_adjusted_for_is_refused(study, capsys, flags, message):
    assert study.run(*flags) == 2
    assert message in capsys.readouterr().err
