import re

import numpy as np
import pytest

from hhrf_nipype import phrases
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.report.text.methods import methods_paragraph
from hhrf_nipype.report.text.references import references
from hhrf_nipype.report.text.summary import summary_sentences
from tests.report.studies import MATH, ODD_SUBJECT, STUDIES


def worries(analysis):
    checks = analysis.checklist.checks()
    return {check.topic: check.text for check in checks if check.code}


def test_a_good_study_has_no_worry_but_its_noisy_subject(analysis_of):
    found = worries(analysis_of("volume"))
    assert list(found) == ["Outlying subjects"]
    assert f"{ODD_SUBJECT} (Noise)" in found["Outlying subjects"]


@pytest.mark.parametrize(
    ("topic", "spoil"),
    [
        ("Censoring", lambda record: record["runs"][3].update(n_censored=60)),
        ("Timing", lambda record: record["runs"][0].update(timing_assumed=True)),
        ("Mask coverage", lambda record: record.update(n_in_any=2 * record["n_locations"])),
        ("Collinearity", lambda record: record["costs"][MATH].update(broad=5.0)),
    ],
)
def test_a_fault_in_the_input_is_flagged(analysis_of, topic, spoil):
    analysis = analysis_of("volume")
    spoil(analysis.record)
    assert topic in worries(analysis)


def test_faults_in_the_fit_are_flagged(analysis_of):
    analysis = analysis_of("volume")
    analysis.values(MapKey("converged"))[:50] = 0
    analysis.values(MapKey("effect", MATH))[:] *= -1
    assert {"Convergence", "Direction"} <= set(worries(analysis))


def test_the_summary_does_not_name_the_strongest_peak_without_its_caution(analysis_of):
    assert "; but" not in " ".join(summary_sentences(analysis_of("volume"), []))
    analysis = analysis_of("volume")
    for peak in (peak for test in analysis.record["tests"] for peak in test["peaks"]):
        peak["caution"] = 2
    assert "; but the response is too early" in " ".join(summary_sentences(analysis, []))


def test_a_subject_is_judged_against_their_own_group(analysis_of):
    analysis = analysis_of("groups")
    strengths = np.repeat([1.0, 3.0], 8) + np.tile([-0.1, 0.1], 8)
    strengths[0] = 3
    analysis.record["subject_strengths"]["a"] = strengths
    assert analysis.checklist.measures()[1].outliers == ["01"]


def test_ordinary_subjects_are_seldom_called_outliers(analysis_of, rng):
    analysis, alarms = analysis_of("volume"), []
    for strengths in rng.normal(1, 0.5, (400, 12)):
        analysis.record["subject_strengths"][MATH] = strengths
        measures = analysis.checklist.measures()
        alarms.append(any(m.outliers for m in measures if m.title == MATH))
    assert np.mean(alarms) < 0.08


@pytest.mark.parametrize(
    ("study", "present", "absent"),
    [
        ("volume", ["12 subjects", "AR(2)", "100 random sign flips", "cluster mass"], ["HC2"]),
        ("groups", ["differences between groups", "slopes on age"], ["sign flips"]),
        ("null", ["AR(1)", "temporal derivative", "rate of 0.001"], ["Worsley", "at zero"]),
        ("row", ["one-sided, for positive", "12 B-splines"], ["percent", "two-sided"]),
        ("table", ["18 regions"], ["voxel"]),
        ("gifti", ["60 vertices in fsaverage5"], ["voxel"]),
    ],
)
def test_the_methods_follow_the_options(analysis_of, study, present, absent):
    paragraph = methods_paragraph(analysis_of(study))
    assert [phrase for phrase in present if phrase not in paragraph] == []
    assert [phrase for phrase in absent if phrase in paragraph] == []


def test_the_methods_name_files_without_their_folders(analysis_of):
    analysis = analysis_of("volume")
    images = {"smoothing_fwhm": 6, "mask": "/home/me/grey.nii", "atlas": "/home/me/aal.nii"}
    analysis.record["image_options"] |= images
    analysis.record["shape_reference"] = "/home/me/infant.tsv"
    analysis.record["provenance"] = {}
    analysis.inference["sign_flips"] = 5000
    paragraph = methods_paragraph(analysis)
    for phrase in ("6 mm FWHM", "grey.nii", "aal.nii", "infant.tsv", "all 4,096 sign flips"):
        assert phrase in paragraph
    assert "/home" not in paragraph


@pytest.mark.parametrize("study", STUDIES)
def test_each_citation_has_one_reference(analysis_of, study):
    paragraph = methods_paragraph(analysis_of(study))
    cited = re.findall(r", (\d{4})\)", paragraph)
    listed = [re.search(r"\((\d{4})\)", str(entry))[1] for entry in references(paragraph)]
    assert sorted(cited) == sorted(listed)


def test_rounding_never_hides_a_few_or_a_small_value():
    shares = [0, 1e-5, 0.023, 0.5, 0.99999, 1]
    expected = ["0%", "<0.1%", "2.3%", "50%", ">99.9%", "100%"]
    assert list(map(phrases.percent, shares)) == expected
    assert phrases.figures(0.000123, 2) == "0.00012"
    assert phrases.figures(1.6321, 2, of=0.098) == "1.632"
