"""The public plots. They import matplotlib only when called, since the page does without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from ..errors import InputError
from ..io.formats.images import FilePath
from ..io.outputs.read import StoredAnalysis
from ..io.outputs.results import load_results
from ..model.inference.corrections import FAMILY_WISE, FDR
from ..model.maps import MapKey
from ..model.pipeline.results import Results
from ..notes import listed
from .brains.brain import brain_of
from .comparison import GlmComparison, compare_with_glm
from .figures import layers
from .figures.curves import peak_chart, shape_chart
from .figures.dot_charts import dot_chart
from .figures.responses import Place, responses_chart, subjects_chart
from .findings import ThresholdedTest
from .view import ResultsView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Quantity = Literal[
    "z", "fwe_p", "cluster_fwe_p", "tfce_fwe_p", "canonical_z", "comparison", "peak_time", "width",
    "latency",
]  # fmt: skip


def plot_responses(
    results: Results | FilePath,
    where: Sequence[float] | str | int,
    *,
    conditions: Sequence[str] | str | None = None,
    groups: Sequence[str] | str | bool = False,
    subjects: Sequence[str] | str | bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw conditions, groups or subjects side by side, with pointwise 95% intervals.

    Responses are to one second of stimulus, in percent signal change or the data's own units.
    Fonts and sizes are those of your axes and your ``rcParams``.

    Parameters
    ----------
    results
        :class:`~hhrf_nipype.Results`, or an output folder that holds one analysis.
    where
        x, y, z in mm, a region's name, or the row of a vertex or of an array.
    conditions
        By default all.
    groups
        True for a curve of each group, or their names. By default all subjects together.
    subjects
        True to draw the subjects' own curves behind; or the labels of a few, to draw just them
        with their intervals. Only regions have them without ``subject_hrfs``.
    ax
        Where to draw; by default in a new figure, which ``ax.figure.savefig`` writes. Call again
        with the same ``ax`` to add another place.
    """
    from .backends.matplotlib import draw_chart

    results = results if isinstance(results, Results) else load_results(results)
    name, read = results._place(where)
    place = Place(name, results.times, results._facts, results._maps, read)
    drawn = [x for x in results.conditions if MapKey("response", condition=x) in place.keys]
    if not drawn:
        raise InputError(
            "These results have no curves in percent, as those of the first releases. Run the "
            "analysis again, or draw the shape with plot_hrf."
        )
    conditions = _chosen("condition", True if conditions is None else conditions, drawn)
    if subjects and not any(place.own_keys(x, "") for x in conditions):
        raise InputError(
            "These results have no subjects' own curves. Run the analysis with --subject-hrfs, "
            "or with --regions."
        )
    if isinstance(subjects, bool):
        levels = [""] if groups is False else _chosen("group", groups, place.groups)
        return draw_chart(responses_chart(place, conditions, levels, subjects), ax)
    if groups:
        raise InputError("Subjects who are named are drawn alone. Leave out groups.")
    offered = dict.fromkeys(label for x in conditions for label in place.subjects(x, ""))
    labels = _chosen("subject", subjects, list(offered))
    return draw_chart(subjects_chart(place, conditions, labels), ax)


def _chosen(kind: str, given: Sequence[str] | str | bool, offered: list[str]) -> list[str]:
    """The names that were asked for; True stands for all."""
    names = offered if isinstance(given, bool) else [given] if isinstance(given, str) else [*given]
    if (unknown := [name for name in names if name not in offered]) or not names:
        which = f" {unknown[0]!r}" if unknown else ""
        raise InputError(f"There is no {kind}{which} to draw. Choose from: {listed(offered, 30)}.")
    return names


def plot_hrf(
    output_dir: FilePath,
    place: Sequence[float] | str | int,
    *,
    group: str = "",
    condition: str = "",
    task: str | None = None,
    space: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the HRF at any place, with its pointwise 95% interval and the canonical HRF.

    The curve has a peak of 1. The title says so if no contrast is significant there; or the
    legend does, if that holds for only some of the curves on the axes.

    Parameters
    ----------
    output_dir
        A finished output folder.
    place
        x, y, z in mm, a region's name, or a vertex's row.
    group
        Whose HRF; by default that of all subjects. Call again with the same ``ax`` to add another.
    condition
        With ``by_condition``, the condition whose own curve to draw.
    task, space
        Needed only if the folder holds several analyses.
    ax
        Where to draw; by default in a new figure, which ``ax.figure.savefig`` writes.
    """
    from .backends.matplotlib import draw_chart

    analysis = ResultsView(StoredAnalysis.find(output_dir, task, space))
    analysis.check_group(group)
    own = [
        key.condition for key in analysis.stored if key.quantity == "hrf" and key.group == group
    ]
    if condition not in own:
        raise InputError(
            f"There is no curve of {condition!r}. --by-condition gives one to each condition; "
            f"these have one: {listed(filter(None, own))}."
        )
    return draw_chart(shape_chart(analysis, analysis.stored.locate(place), group, condition), ax)


def plot_peak(
    output_dir: FilePath,
    *,
    contrast: str | None = None,
    cluster: int = 1,
    group: str = "",
    versus: str = "",
    covariate: str = "",
    term: str = "",
    task: str | None = None,
    space: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a contrast's response at a cluster's peak, with each subject's and the canonical HRF.

    Responses are to one second of stimulus, in percent signal change or the data's own units.
    Other parameters are those of :func:`plot_map`.

    Parameters
    ----------
    cluster
        Its number in ``clusters.tsv``, which has those that pass the false discovery rate. Curves
        are kept for the first three, and for the first three that are not specks.
    """
    from .backends.matplotlib import draw_chart

    analysis = ResultsView(StoredAnalysis.find(output_dir, task, space))
    whom = {"group": group, "versus": versus, "covariate": covariate, "term": term}
    test = analysis.height_test(contrast, **whom).under[FDR]
    kept = {n: x | {"number": n} for n, x in enumerate(test.clusters, start=1) if "curves" in x}
    if cluster not in kept:
        raise InputError(
            f"{test.title!r} has curves for {len(kept)} significant clusters ({listed(kept)}), "
            f"so there is none for cluster {cluster}. plot_hrf draws the shape at any place."
        )
    return draw_chart(peak_chart(analysis, test, kept[cluster]), ax)


def plot_map(
    output_dir: FilePath,
    quantity: Quantity = "z",
    *,
    contrast: str | None = None,
    group: str = "",
    versus: str = "",
    covariate: str = "",
    term: str = "",
    n_slices: int = 7,
    task: str | None = None,
    space: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a map on slices or on the inflated cortex, with the left of the brain on the left.

    Surfaces without a mesh and regions without an atlas are drawn as a dot per location, in the
    order of their files.

    Parameters
    ----------
    output_dir
        A finished output folder.
    quantity
        ``"z"`` or the ordinary GLM's ``"canonical_z"``, at the analysis's false discovery rate;
        ``"fwe_p"``, ``"cluster_fwe_p"`` or ``"tfce_fwe_p"`` for z where that is at most 0.05;
        ``"comparison"``, which of the two finds each location; ``"peak_time"`` or ``"width"``
        in seconds, where the contrast is significant; or ``"latency"``, where it is significant
        and all that it compares has a response.
    contrast
        Its name. It may be left out if there is only one, to show peak time or width wherever
        any contrast is significant, or for the latency of all conditions together.
    group, versus, covariate, term
        The test within ``group``, of ``group`` minus ``versus`` (in alphabetical order), of the
        slope on ``covariate``, or of a ``term`` of the group model; by default that of all
        subjects' mean.
    n_slices
        The most slices to show. All quantities of one test get the same ones.
    task, space
        Needed only if the folder holds several analyses.
    ax
        Where to draw; by default in a new figure, which ``ax.figure.savefig`` writes.
    """
    from .backends.matplotlib import draw_dot_chart, draw_mosaics

    if quantity not in get_args(Quantity):
        raise InputError(f"Choose a quantity among {get_args(Quantity)}, not {quantity!r}.")
    if n_slices < 1:
        raise InputError(f"n_slices must be at least 1, not {n_slices}.")
    analysis = ResultsView(StoredAnalysis.find(output_dir, task, space))
    analysis.check_group(group)
    whom = {"group": group, "versus": versus, "covariate": covariate, "term": term}
    if quantity in layers.FEATURES and contrast is None and not (versus or covariate or term):
        focus, through = analysis.responsive(group), {}
        layer = layers.feature_layer(analysis, quantity, group, focus)
    elif quantity == "latency":
        test = analysis.latency_test(contrast, **whom)
        layer, focus = layers.latency_layer(analysis, test), test.active
        through = test.leading_positions
    else:
        test = _under(analysis.height_test(contrast, **whom), quantity)
        glm = compare_with_glm(analysis, test) if test.correction == FDR else None
        layer, through = _layer(analysis, test, glm, quantity), test.leading_positions
        # The slices show what either model finds.
        focus = np.isfinite(glm.outcomes) if glm else test.active
    brain = brain_of(analysis)
    if brain is None:
        return draw_dot_chart(dot_chart(analysis, layer), layer.scale, ax)
    return draw_mosaics(brain.pictures(layer, n_slices, focus, through), layer, ax)


def _under(test: ThresholdedTest, quantity: str) -> ThresholdedTest:
    if quantity in FAMILY_WISE and quantity not in test.under:
        raise InputError(
            f"This analysis has no {quantity}. That takes --sign-flips; by cluster also locations "
            "that have neighbours, and by TFCE also --tfce."
        )
    return test.under[quantity if quantity in FAMILY_WISE else FDR]


def _layer(
    analysis: ResultsView, test: ThresholdedTest, glm: GlmComparison | None, quantity: str
) -> layers.Layer:
    if quantity == "z":
        return layers.z_layer(analysis, test)
    if quantity in FAMILY_WISE:
        return replace(layers.z_layer(analysis, test), title=f"{test.title}, {test.label}")
    if quantity in layers.FEATURES:
        if test.is_comparison:
            raise InputError(f"A difference or a slope has no {quantity}. Name at most a group.")
        key = test.key
        return layers.feature_layer(analysis, quantity, key.group, test.active, key.contrast)
    if glm is None:
        raise InputError(
            "The canonical GLM tests only all subjects' mean of a t contrast. Name only that."
        )
    return layers.glm_layer(glm) if quantity == "canonical_z" else layers.comparison_layer(glm)
