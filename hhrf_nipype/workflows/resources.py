"""How much memory each node, and how much disk a whole run, will need.

The figures count the arrays that the steps hold and store; ``benchmarks/resources.py`` tests them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..io.formats.images import FilePath
from ..io.geometry import probe
from ..io.geometry.atlases import common_mask
from ..io.preflight import CheckedStudy
from ..model.hrf.basis import basis_of
from ..model.hrf.templates import n_curves, templates_of
from ..model.numerics.layout import LANES
from ..model.preset import choices_of
from ..model.steps.step2_noise import MAX_BINS
from ..model.subject.summaries import SEGMENT_BYTES
from ..options import InferenceOptions, ModelOptions
from ..sources.nipype.bunches import as_list

_GIB = 2**30
_BASE_GIB = 0.5  # Python with SciPy and Nipype, Numba while it compiles, and one block's arrays.
_MARGIN = 1.25  # For temporaries, and for memory that was freed but not handed back.


@dataclass(frozen=True, kw_only=True)
class StudySize:
    """What the nodes' memory requests are worked out from. The defaults fit a study at 2 mm."""

    n_subjects: int = 50
    """In all groups together."""
    n_locations: int = 250_000
    """Inside the mask; without one, of the whole grid."""
    n_conditions: int = 4
    """Modulators included."""
    run_volumes: int = 400
    """Of the longest run."""
    subject_volumes: int = 1200
    """Of the subject who has the most."""
    n_groups: int = 0
    """That get curves of their own."""
    n_parcels: int = MAX_BINS
    """That have a noise model of their own: the atlas's, if there is one."""
    n_tests: int | None = None
    """The z maps; by default one for each condition and each group or pair of groups."""

    @classmethod
    def from_images(
        cls,
        runs: Sequence[FilePath | Sequence[FilePath]],
        *,
        n_subjects: int,
        n_conditions: int,
        n_groups: int = 0,
        mask: FilePath | None = None,
    ) -> StudySize:
        """Work out the size from the headers of one typical subject's runs.

        Parameters
        ----------
        runs
            Each a 4-D image, or a list of 3-D images.
        n_subjects, n_conditions, n_groups
            Of the whole study.
        mask
            Without it, every location of the grid is counted.
        """
        geometries, volumes = zip(*(probe(as_list(run)) for run in runs), strict=True)
        return cls(
            n_subjects=n_subjects,
            n_locations=int(common_mask([mask], geometries[0]).sum()),
            n_conditions=n_conditions,
            run_volumes=max(volumes),
            subject_volumes=sum(volumes),
            n_groups=n_groups,
        )


def size_of(analysis: CheckedStudy) -> StudySize:
    """Count what decides the memory of a study that has been discovered and checked."""
    study, hypotheses = analysis.study, analysis.checked.hypotheses
    return StudySize(
        n_subjects=len(study.subjects),
        n_locations=analysis.coverage.n_read,
        n_conditions=len(study.conditions),
        run_volumes=max(run.n_volumes for run in study.runs),
        subject_volumes=max(sum(run.n_volumes for run in s.runs) for s in study.subjects),
        n_groups=len(hypotheses.members),
        n_parcels=analysis.coverage.n_parcels or MAX_BINS,
        n_tests=hypotheses.n_tests,
    )


def memory_gb(
    size: StudySize, model: ModelOptions, inference: InferenceOptions, chunk_size: int
) -> dict[str, float]:
    """Estimate the peak memory of the graph's nodes, in GiB.

    Parameters
    ----------
    chunk_size
        The most locations in one job.

    Returns
    -------
    dict
        For any step on a ``"subject"`` or a ``"chunk"``, and by name for the nodes that differ.
    """
    own, locations = _Bytes(size, model, inference), size.n_locations
    chunk, n_subjects = min(chunk_size, locations), size.n_subjects
    group = own.parcel + 2 * min(SEGMENT_BYTES, chunk * n_subjects * own.scores)
    subject = locations * (4 * size.subject_volumes + own.scores + 100) + own.grams
    printed_noise = 32 * locations * n_subjects * size.subject_volumes / size.run_volumes
    is_printed = choices_of(model).noise == "shared"
    needs = {
        "read": 8 * locations * size.run_volumes,
        "subject": subject,
        "pilot": locations * (2 * own.scores + 200),
        "noise": subject + printed_noise if is_printed else 200 * locations,
        "chunk": group + chunk * (own.fit + own.tests),
        "write": group + own.predictions + locations * (2000 + own.tests / 2),
    }
    if inference.subject_hrfs:
        needs["subject_hrfs"] = group + own.predictions + chunk * (own.fit + own.subjects)
    if inference.sign_flips:
        flips = max(chunk * (own.fit + own.flips), locations * own.flips / 2)
        needs["sign_flips"] = needs["family_wise"] = group + flips
    return {kind: round(_BASE_GIB + _MARGIN * need / _GIB, 2) for kind, need in needs.items()}


def disk_gb(analysis: CheckedStudy) -> float:
    """Estimate the size of the work folder and the outputs together, in GiB."""
    runs, size = analysis.study.runs, size_of(analysis)
    own = _Bytes(size, analysis.request.model, analysis.request.inference)
    # Series are stored inside each subject's own masks.
    stored = (
        analysis.coverage.n_locations if analysis.coverage.regions else analysis.coverage.n_read
    )
    series = stored * sum(4 * run.n_volumes + 30 for run in runs)
    summaries = size.n_subjects * (own.scores + 4 * own.width + 30) + 4 * own.width
    results = own.fit + own.tests + own.subjects + own.flips + own.outputs
    # Each node has a few small files, and so has each map.
    files = 2**16 * (3 * size.n_subjects + 2 * own.n_tests + 100)
    grams = size.n_subjects * own.grams
    if analysis.coverage.regions or analysis.geometry.regions:
        results, grams = results + own.tables, 2 * grams
    at_locations = analysis.coverage.n_locations * (summaries + results)
    return (series + at_locations + grams + files) / _GIB


class _Bytes:
    """The sizes of what the steps hold, in single precision unless it is stored in double.

    Attributes
    ----------
    scores
        A subject's summaries of one location.
    grams
        A subject's summaries of all parcels.
    parcel
        What a group step works out for all subjects in the parcel that it is at.
    predictions
        What predicting the subjects' responses holds for the smallest block.
    fit, tests, subjects, flips
        One location in the files of step 5, the tests, ``subject_hrfs`` and the sign flips.
    outputs
        One location in the output folder.
    tables
        What a region adds to that.
    """

    def __init__(self, size: StudySize, model: ModelOptions, inference: InferenceOptions) -> None:
        basis, is_printed = basis_of(model), choices_of(model).residuals == "raw"
        n, count, groups = size.n_subjects, size.n_conditions, size.n_groups
        self.width, curves = count * basis.size, count * n_curves(basis)
        self.n_tests = size.n_tests or count * (1 + groups * (groups + 1) // 2)
        times, splits = len(basis.sample_times), 1 + bool(groups)
        templates = int((templates_of(basis).prior > 0).sum())

        self.scores = 4 * self.width * (3 if is_printed else 1)
        self.grams = self.width**2 * (size.n_parcels * (2 + 48 * is_printed) + 8)
        self.parcel = n * (
            self.width**2 * 16 * (7 if is_printed else 1)
            + splits * (32 * curves**2 + templates * (4 * count**2 + 8 * curves))
            + LANES * 100 * curves
        )
        self.predictions = n * LANES * 16 * count * curves

        own_shapes = 1 + count * inference.by_condition
        readings = splits * 13 * n * (count + 1) + (1 + groups) * 12 * count**2
        shapes = (1 + groups) * 4 * own_shapes * (2 * times + 6)
        responses = (1 + groups) * 4 * count * times
        self.fit = readings + shapes + responses + (1 + groups) * 4 * (self.width + curves + 30)
        self.tests = 80 * self.n_tests
        self.subjects = (
            inference.subject_hrfs * n * 4 * (self.width + 5 * count + 4 * self.n_tests)
        )
        passing = 12 * inference.sign_flips * inference.cluster_p
        per_test = 40 + 4 * n * inference.tfce + passing
        self.flips = bool(inference.sign_flips) * self.n_tests * per_test
        self.outputs = shapes + responses * (1.3 + inference.by_condition) + 60 * self.n_tests
        self.outputs += splits * 4 * n * (2 * count + 2) + (1 + groups) * 8 * count * (count + 1)
        self.outputs += inference.subject_hrfs * n * 4 * count * (3 * times + 8)
        self.tables = n * (count * times * 60 + self.scores)
