import numpy as np
from numpy.testing import assert_array_equal

from hhrf_nipype.model.inference.caution import TOO_EARLY
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.model.pipeline.checks import CHECKED, Checklist


def test_timing_is_read_only_where_all_that_it_compares_responds(analysis_of):
    analysis = analysis_of("timing")
    at_the_back = analysis.geometry.grid.coordinates(analysis.stored.locations)[:, 1] < -15
    assert analysis.responsive("", "a")[at_the_back].all()
    of_a, of_b = (analysis.latency_test(name, group="old", versus="young") for name in "ab")
    assert of_a.active[at_the_back].all()
    analysis.values(of_b.key._replace(quantity="latency_fdr_p"))[:] = 0
    both = analysis.responsive("old", "b") & analysis.responsive("young", "b")
    assert_array_equal(analysis._threshold_latency(of_b.key).active, both)
    assert both.any() and not both[at_the_back].any()


def test_one_late_cluster_is_no_reason_to_move_the_clock(analysis_of):
    analysis = analysis_of("volume")
    maps = {key: analysis.values(key) for key in analysis.stored if key.quantity in CHECKED}
    maps[MapKey("peak_time")] = maps[MapKey("peak_time")] + 6

    def advises(n_clusters, mask):
        test = {"key": {"quantity": "z"}, "peaks": [{"sound": True}] * n_clusters}
        facts = analysis.record | {"tests": [test], "image_options": {"mask": mask}}
        facts["route"] = {"source": "fmriprep"}
        return any("--onset-shift" in x for x in Checklist(facts, maps, "voxel").warnings())

    assert analysis.responsive().mean() > 0.1
    assert advises(1, None) and advises(3, "brain.nii") and not advises(1, "small.nii")


def test_cautions_are_counted_where_only_a_family_wise_test_passes(analysis_of):
    analysis = analysis_of("interaction")
    maps = {key: analysis.values(key) for key in analysis.stored if key.quantity in CHECKED}
    maps |= {key: 0 * maps[key] for key in maps if key.quantity in ("fdr_z", "caution")}
    maps |= {key: np.ones(len(maps[key])) for key in maps if key.quantity.endswith("fwe_p")}
    key = MapKey("cluster_fwe_p", "any", group="control", versus="patient")
    maps[key][:7] = 0.05
    maps[key._replace(quantity="caution")] = np.r_[[TOO_EARLY] * 5, [0] * (len(maps[key]) - 5)]
    checks = Checklist(analysis.record, maps, "voxel").checks()
    (early,) = (check for check in checks if check.code == "too-early")
    assert "any: control against patient (5 of 7)" in early.text
