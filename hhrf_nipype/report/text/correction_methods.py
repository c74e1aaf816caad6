"""The sentences of the methods text on corrections, clusters and the GLM."""

from collections.abc import Iterator

from ...io.outputs.clusters import MOST_SUBPEAKS, SUBPEAK_MM
from ...model.inference.corrections import FAMILY_WISE_LEVEL
from ...phrases import and_list, plural
from ..view import ResultsView


def correction_sentences(analysis: ResultsView) -> Iterator[str]:
    """Describe the corrections, with the one that leads first, the clusters, and the GLM."""
    inference, nouns = analysis.inference, plural(analysis.noun)
    rate = f"a false discovery rate of {inference['fdr']:g}"
    over = f"over {nouns}, for each map on its own"
    if analysis.is_family_wise:
        yield from _family_wise(analysis, over)
        yield f"All maps were also thresholded at {rate} (Benjamini and Hochberg, 1995)."
        yield "Tests of latency and shape had only this correction."
    else:
        yield f"Maps were thresholded at {rate} {over} (Benjamini and Hochberg, 1995)."
    if analysis.has_clusters:
        touching = ["voxels that shared a face (6-connectivity)"] * bool(
            analysis.geometry.grid.shape
        )
        touching += ["vertices that shared an edge of the mesh"] * bool(analysis.record["mesh"])
        within = ", within one structure" * bool(analysis.geometry.structures)
        yield (
            f"Clusters joined {' or '.join(touching)} and had one sign{within}; tables give up to "
            f"{MOST_SUBPEAKS} further local maxima, at least {SUBPEAK_MM} mm apart."
        )
    if any(key.quantity == "canonical_z" for key in analysis.stored):
        yield (
            "For comparison, each t contrast's mean over all subjects was also tested with a "
            "two-stage general linear model with the canonical HRF, the same nuisance regressors "
            f"and the same noise model, at {rate}."
        )


def _family_wise(analysis: ResultsView, over: str) -> Iterator[str]:
    inference, patterns = analysis.inference, 2 ** len(analysis.subjects_of(""))
    flips = inference["sign_flips"]
    drawn = f"all {patterns:,}" if patterns <= flips + 1 else f"{flips:,} random"
    measures = {
        "tfce_fwe_p": "threshold-free cluster enhancement (E = 0.5, H = 2; Smith and "
        "Nichols, 2009)",
        "cluster_fwe_p": "cluster mass (the sum of z beyond the cluster-forming threshold of "
        f"p < {inference['cluster_p']:g})",
        "fwe_p": f"statistic of any {analysis.noun}",
    }
    largest = and_list(
        f"the largest {x}" for name, x in measures.items() if name in analysis.corrections
    )
    yield (
        f"For the tests of height, the family-wise error was controlled at {FAMILY_WISE_LEVEL} "
        f"{over}, with {drawn} sign flips of subjects (Nichols and Holmes, 2002) and {largest}."
    )
    if analysis.questions["design"]["contrasts"]:
        yield "In the regression over subjects, the null model's residuals were flipped."
