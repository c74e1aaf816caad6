"""What the nodes after ours receive, in a parent that removes each node's folder once it can."""

import json
import shutil
from pathlib import Path

import pytest
from nipype import DataSink, Function, Node, Workflow
from numpy.testing import assert_array_equal

from hhrf_nipype import InferenceOptions, InputError, load_results, region_hrf
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.workflows import init_hhrf_wf
from tests.studies import (
    BOLD,
    EVENTS,
    MASK,
    ON_DISK,
    TR,
    TinyStudy,
    assert_same_maps,
    edit_image,
    edit_table,
    read_image,
    read_maps,
    simulate,
)

pytestmark = pytest.mark.slow

SINKS = {
    "whole": {"output_dir": "results"},
    "flat": {"analysis_file": "@analysis", "map_files": "@maps"},
    "by_kind": {"analysis_file": "info", "z_maps": "maps.z", "subject_variance_maps": "subjects"},
    "twice": {"output_dir": "all", "analysis_file": "a", "z_maps": "z", "map_files": "maps"},
}


def copy_out(folder, **ports):
    import json
    from pathlib import Path

    Path(folder, "ports.json").write_text(json.dumps(ports))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    study = TinyStudy(tmp_path_factory.mktemp("ports"), simulate(4))
    edit_table(study.file(EVENTS, "02"), lambda table: table[table.trial_type == "faces"])
    hhrf = init_hhrf_wf(
        f_contrasts=["any=faces; houses"],
        inference=InferenceOptions(subject_hrfs=True, sign_flips=5),
        chunk_size=20,
    )
    hhrf.inputs.inputnode.trait_set(
        functional_runs=study.files(BOLD),
        events_files=study.files(EVENTS),
        repetition_time=TR,
        contrasts=["difference=faces - houses"],
    )
    parent = Workflow("parent", base_dir=str(study.folder))
    parent.config["execution"].update(
        remove_node_directories=True, crashdump_dir=str(study.folder), poll_sleep_duration=0.05
    )
    ports = hhrf.get_node("outputnode").inputs.copyable_trait_names()
    after = Node(Function(["folder", *ports], function=copy_out), "after")
    after.inputs.folder = str(study.folder)
    parent.connect([(hhrf, after, [(f"outputnode.{port}", port) for port in ports])])
    for name, keys in SINKS.items():
        sink = Node(DataSink(base_directory=str(study.folder / name)), name)
        parent.connect([(hhrf, sink, [(f"outputnode.{x}", key) for x, key in keys.items()])])
    parent.run(plugin="MultiProc", plugin_args={"n_procs": 1})
    return study.folder


@pytest.fixture(scope="module")
def ports(folder):
    return json.loads((folder / "ports.json").read_text())


@pytest.fixture(scope="module")
def maps(ports):
    return read_maps(ports["output_dir"])


def test_the_nodes_are_gone_and_the_results_are_not(folder, ports):
    assert all(path.parent.name == "group" for path in folder.rglob("*.npz"))
    assert Path(ports["report_file"]).exists()


def test_each_port_has_the_map_that_its_name_says(ports, maps):
    assert ports["contrast_names"] == ports["condition_names"] + ["difference"]
    assert ports["condition_names"] == ["faces", "houses"]
    assert ports["f_contrast_names"] == ["any"]
    assert ports["subject_labels"] == [["01", "02", "03", "04"], ["01", "03", "04"]]
    files = {MapKey(name): ports[f"{name}_file"] for name in ("hrf", "peak_time", "mask")}
    for port in ("z", "p", "effect", "variance", "f_z", "f_p"):
        names = ports["f_contrast_names" if "_" in port else "contrast_names"]
        pairs = zip(names, ports[f"{port}_maps"], strict=True)
        files |= {MapKey(port.removeprefix("f_"), name): path for name, path in pairs}
    for quantity in ("amplitude", "variance"):
        nested = ports["subject_labels"], ports[f"subject_{quantity}_maps"]
        for name, labels, paths in zip(ports["condition_names"], *nested, strict=True):
            for label, path in zip(labels, paths, strict=True):
                files[MapKey(f"unshrunk_{quantity}", condition=name, subject=label)] = path
    for key, path in files.items():
        assert_array_equal(read_image(path)[MASK][ON_DISK], maps[key])


@pytest.mark.parametrize("sink", ["whole", "flat", "twice"])
def test_what_a_datasink_received_opens(folder, maps, sink):
    # map_files has only files in the input's format, which the group's responses are not.
    sent = [x for x in maps if sink != "flat" or x.subject or "response" not in x.quantity]
    assert_same_maps(read_maps(folder / sink), {key: maps[key] for key in sent})
    assert region_hrf(folder / sink, (39, -5, -5)).values.max() == pytest.approx(1)
    assert len(list((folder / sink).rglob("*_report.html"))) == (sink != "flat")


def test_a_datasink_with_some_of_the_maps_offers_those(folder, maps):
    found = read_maps(folder / "by_kind")
    assert {key.quantity for key in found} == {"z", "unshrunk_variance"}
    assert_same_maps(maps, found)
    with pytest.raises(InputError, match="A DataSink needs the output_dir, or the analysis_file"):
        load_results(folder / "by_kind" / "maps")
    with pytest.raises(InputError, match="None of the maps"):
        load_results(folder / "by_kind" / "info")


def test_two_maps_of_one_name_are_not_guessed_between(folder, tmp_path):
    shutil.copytree(folder / "by_kind", tmp_path / "sink")
    older = shutil.copytree(tmp_path / "sink/maps", tmp_path / "sink/older")
    edit_image(min(older.rglob("*.nii.gz")), 3, 0)
    with pytest.raises(InputError, match="differ, and either could belong"):
        load_results(tmp_path / "sink")


def test_results_in_the_cache_are_never_opened_by_accident(folder, tmp_path):
    node = shutil.copytree(folder / "whole", tmp_path / "work" / "write")
    (node / "_node.pklz").touch()
    with pytest.raises(InputError, match="0 finished analyses"):
        load_results(tmp_path)


def test_the_ports_about_subjects_exist_only_on_request():
    with pytest.raises(Exception, match=r"no output called outputnode\.subject_amplitude_maps"):
        sink = Node(DataSink(), "sink")
        Workflow("parent").connect(init_hhrf_wf(), "outputnode.subject_amplitude_maps", sink, "x")
