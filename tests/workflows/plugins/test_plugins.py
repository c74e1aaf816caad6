"""The real graph under each plugin, and what reaches SLURM."""

import math
import re
import shutil
import subprocess
from collections import Counter

import pytest
from nipype import IdentityInterface
from nipype.pipeline.plugins import SLURMPlugin

from hhrf_nipype import ImageOptions, InferenceOptions, InputOptions, ModelOptions
from hhrf_nipype.workflows import StudySize, init_hhrf_bids_wf, init_hhrf_wf
from tests.studies import (
    CONTRAST,
    MASK,
    TASK,
    TinyStudy,
    assert_same_maps,
    read_maps,
    save_image,
    simulate,
)
from tests.workflows.slurm_queue import jobs

OPTIONS = ("--contrast", CONTRAST, "--group-by", "group", "--sign-flips", 30)
PER_CHUNK = ["variance", "fit", "activation", "shape", "sign_flips", "family_wise"]


@pytest.fixture
def study(tmp_path):
    return TinyStudy(tmp_path, simulate(6))


@pytest.fixture(scope="module")
def by_linear(tmp_path_factory):
    return TinyStudy(tmp_path_factory.mktemp("linear"), simulate(6)).fit(*OPTIONS)


def workflow_of(study, **options):
    return init_hhrf_bids_wf(
        bids_dir=study.bids,
        derivatives_dir=study.derivatives,
        output_dir=study.output,
        inputs=InputOptions(task=TASK, group_by="group"),
        contrasts=[CONTRAST],
        inference=InferenceOptions(sign_flips=30),
        report=False,
        **options,
    )


def requests(folder, name_pattern):
    """The node, the megabytes and the CPUs of each job, as SLURM recorded them."""
    ids = ",".join(map(str, jobs(folder)))
    command = ["squeue", "--noheader", "--states=all", f"--jobs={ids}", "--format=%j %m %c"]
    rows = map(str.split, subprocess.check_output(command, text=True).splitlines())
    return [(re.search(name_pattern, name)[1], memory, cpus) for name, memory, cpus in rows]


def assert_as_declared(found, workflow):
    for name, memory, cpus in found:
        assert (memory, cpus) == (f"{math.ceil(1024 * workflow.get_node(name).mem_gb)}M", "1")


@pytest.mark.parametrize(("plugin", "chunk_size"), [("MultiProc", 7), ("Linear", 2)])
def test_local_plugins_agree_at_any_chunk_size(study, by_linear, plugin, chunk_size):
    found = study.fit(*OPTIONS, "--plugin", plugin, "--chunk-size", chunk_size)
    assert_same_maps(found, by_linear)


def test_our_slurm_plugin(study, by_linear, slurm, monkeypatch):
    """The six subjects are bundled; the two chunks need not be."""
    monkeypatch.setattr("hhrf_nipype.workflows.plugins.slurm.plugin.JOBS_PER_MAPNODE", 2)
    work = study.folder / "work folder"
    slurm_options = "--plugin", "SLURM", "--sbatch-args", "--time=10", "--work-dir", work
    assert_same_maps(study.fit(*OPTIONS, *slurm_options, "--chunk-size", 17), by_linear)
    found = requests(work, r"_wf\.(\w+)")
    assert Counter(name for name, _, _ in found) == {
        **dict.fromkeys(["read", "regress", "whiten"], 2),
        **dict.fromkeys(PER_CHUNK, 2),
        **dict.fromkeys(["pilot", "noise", "correlation", "write"], 1),
    }
    assert_as_declared(found, workflow_of(study, chunk_size=17))


def test_the_stock_slurm_plugin(study, by_linear, slurm):
    """Most subjects are cached, to save time. Gathering a MapNode is one more job."""
    study.fit(*OPTIONS)
    shutil.rmtree(study.work / "whiten" / "mapflow" / "_whiten4")
    workflow = workflow_of(study, chunk_size=20, size=StudySize())
    workflow.base_dir = str(study.work.parent)
    workflow.config["execution"].update(poll_sleep_duration=0.5, job_finished_timeout=30)
    workflow.run(plugin="SLURM", plugin_args={"sbatch_args": "--time=10"})
    assert_same_maps(read_maps(study.output), by_linear)
    found = requests(study.work, r"^_?([a-z_]+)")
    assert Counter(name for name, _, _ in found) == {
        **dict.fromkeys(["read", "regress"], 0 + 1),
        "whiten": 1 + 1,
        **dict.fromkeys(PER_CHUNK, 2 + 1),
        **dict.fromkeys(["correlation", "write"], 1),
    }
    assert_as_declared(found, workflow)


def test_a_cancelled_job_is_no_old_result_under_the_stock_plugin(study, slurm):
    study.fit(*OPTIONS)
    earlier = study.record()
    workflow = workflow_of(study, model=ModelOptions(pilot_lambda=1000))
    workflow.base_dir = str(study.work.parent)
    workflow.config["execution"].update(job_finished_timeout=0.1, crashdump_dir=str(study.folder))

    class Cancelling(SLURMPlugin):
        def _submit_batchtask(self, *arguments):
            job_id = super()._submit_batchtask(*arguments)
            subprocess.run(["scancel", str(job_id)], check=True)
            return job_id

    # Nipype 1.11 trips over its own crash report, with a TypeError.
    with pytest.raises((TypeError, RuntimeError), match=r"can only concatenate|result"):
        workflow.run(plugin=Cancelling(plugin_args={"sbatch_args": "--hold"}))
    assert len(jobs(study.work, "CANCELLED")) == 1
    assert study.record() == earlier


def test_memory_follows_the_size_and_trivial_nodes_stay_in_the_driver():
    def memory(**size):
        workflow = init_hhrf_wf(size=StudySize(**size))
        nodes = map(workflow.get_node, workflow.list_node_names())
        working = [node for node in nodes if not isinstance(node.interface, IdentityInterface)]
        trivial = {node.name for node in working if node.run_without_submitting}
        assert trivial == {"collect", "prepare", "select", "chunks", "gather"}
        return {node.name: node.mem_gb for node in working if node.name not in trivial}

    small, large = memory(n_locations=1000), memory(n_locations=900_000)
    assert all(small[name] < large[name] for name in small)
    assert large["regress"] > 4 * 900_000 * 1200 / 2**30


def test_region_means_are_sized_by_the_voxels_that_are_read(study, monkeypatch):
    monkeypatch.setattr("hhrf_nipype.workflows.resources._GIB", 1)
    atlas = save_image(study.folder / "atlas.nii", MASK.astype("int16"))
    by_region = workflow_of(study, images=ImageOptions(atlas=atlas, region_means=True))
    assert by_region.get_node("read").mem_gb == workflow_of(study).get_node("read").mem_gb
