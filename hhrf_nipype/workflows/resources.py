"""How much memory each node and how much disk the work folder will need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..io.formats.atlases import common_mask
from ..io.formats.headers import probe
from ..io.formats.images import FilePath
from ..io.preflight import CheckedStudy
from ..io.sources.nipype_bunches import as_list
from ..model.hrf.basis import basis_of
from ..model.preset import choices_of
from ..model.subject.summaries import SEGMENT_BYTES
from ..options import InferenceOptions, ModelOptions

_GIB = 2**30
# Python with NumPy, SciPy, Nipype and Numba, and cache-sized temporaries.
_BASE_GIB = 0.5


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

    @classmethod
    def from_images(
        cls,
        runs: Sequence[FilePath | Sequence[FilePath]],
        *,
        n_subjects: int,
        n_conditions: int,
        mask: FilePath | None = None,
    ) -> StudySize:
        """Work out the size from the headers of one typical subject's runs.

        Parameters
        ----------
        runs
            Each a 4-D image, or a list of 3-D images.
        n_subjects, n_conditions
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
        )


def size_of(analysis: CheckedStudy) -> StudySize:
    """The size of a study that has been discovered and checked."""
    study = analysis.study
    return StudySize(
        n_subjects=len(study.subjects),
        n_locations=analysis.n_read,
        n_conditions=len(study.conditions),
        run_volumes=max(run.n_volumes for run in study.runs),
        subject_volumes=max(sum(run.n_volumes for run in s.runs) for s in study.subjects),
    )


def memory_gb(
    size: StudySize, model: ModelOptions, inference: InferenceOptions, chunk_size: int
) -> dict[str, float]:
    """GiB for each kind of node that the graph has."""
    locations, chunk = size.n_locations, min(chunk_size, size.n_locations)
    width = size.n_conditions * basis_of(model).size
    summaries = 3 if choices_of(model).residuals == "raw" else 1
    segment = 2 * min(SEGMENT_BYTES, 4 * summaries * chunk * size.n_subjects * width)
    segment += 64 * summaries * size.n_subjects * width**2
    subject = 4 * locations * (size.subject_volumes + 2 * summaries * width)
    printed_noise = 32 * locations * size.n_subjects * size.subject_volumes / size.run_volumes
    needs = {
        "read": 8 * locations * size.run_volumes,
        "subject": subject,
        "pilot": 28 * locations * width,
        "noise": subject + printed_noise
        if choices_of(model).noise == "shared"
        else 200 * locations,
        # Step 5 holds its results twice while it joins them, and may have groups' as well.
        "chunk": segment
        + chunk * (6000 + 16 * _fitted_numbers(size.n_subjects, size.n_conditions)),
        "subject_hrfs": 2 * segment + 10 * chunk * size.n_subjects * width,
        "sign_flips": segment + locations * inference.sign_flips * inference.cluster_p * 500,
        "write": segment + 1500 * locations,
    }
    for optional in ("subject_hrfs", "sign_flips"):
        if not getattr(inference, optional):
            del needs[optional]
    return {kind: round(_BASE_GIB + 1.25 * need / _GIB, 2) for kind, need in needs.items()}


def work_folder_gb(analysis: CheckedStudy) -> float:
    """GiB of series, summaries and chunks."""
    study, model, inference = analysis.study, analysis.request.model, analysis.request.inference
    width = len(study.conditions) * basis_of(model).size
    copies = 2 + 2 * (choices_of(model).residuals == "raw") + 1.2 * inference.subject_hrfs
    numbers = sum(run.n_volumes + 6 for run in study.runs) + len(study.subjects) * (
        copies * width + 8
    )
    fitted = _fitted_numbers(len(study.subjects), len(study.conditions))
    numbers += fitted * len(analysis.checked.hypotheses.splits)
    return 4 * analysis.n_locations * (numbers + 5 * width + 200) / _GIB


def _fitted_numbers(n_subjects: int, n_conditions: int) -> int:
    """What step 5 stores of a location: three readings, and about 100 numbers per response."""
    return 3 * (n_subjects + n_conditions) * (n_conditions + 1) + 100 * n_conditions
