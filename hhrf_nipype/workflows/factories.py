"""The two workflows that users build."""

import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.utility import IdentityInterface

from ..interfaces.sources import COLLECTED, CollectRuns, DiscoverFMRIPrep
from ..io.outputs.labels import lone_label
from ..io.preflight import Request, check_analysis
from ..io.study.exclusions import is_list_file
from ..options import CHUNK_SIZE, ImageOptions, InferenceOptions, InputOptions, ModelOptions
from ..sources.contrast_lists import Contrasts, named_contrasts
from ..sources.fmriprep.discovery import discover
from ..sources.fmriprep.series import task_labels
from .graph import connect_group_graph
from .iterables import PICKED, Iterables, iterate, values_by_name
from .nodes import NodeMaker
from .resources import StudySize, size_of


def init_hhrf_wf(
    *,
    task: str = "task",
    contrasts: Contrasts | None = None,
    f_contrasts: Contrasts | None = None,
    shape_reference: Path | str | None = None,
    output_dir: Path | str | None = None,
    images: ImageOptions | None = None,
    model: ModelOptions | None = None,
    inference: InferenceOptions | None = None,
    size: StudySize | None = None,
    chunk_size: int = CHUNK_SIZE,
    report: bool = True,
    iterables: Iterables | None = None,
    name: str = "hhrf_wf",
) -> Workflow:
    """Build the group model's workflow, to run alone or to nest in your own workflow.

    Parameters
    ----------
    task
        Label for the names of the outputs.
    contrasts
        By name, expressions or weights by condition; or a list of ``"name=a - b"`` or of Nipype's
        ``(name, "T", conditions, weights)`` and ``(name, "F", [T contrasts])``. Each condition
        also gets a contrast of its own.
    f_contrasts
        By name, rows to test together; or a list of ``"name=a - b; b - c"``.
    shape_reference
        Table of ``time`` and ``hrf`` that the shape test compares with, if not the canonical.
    output_dir
        Where the results go; by default into the work folder.
    images, model, inference
        The options: which locations are analysed, what is estimated, and what is tested.
    size
        Sets the nodes' memory requests; see :meth:`StudySize.from_images`.
    chunk_size
        The most locations in one job.
    report
        Whether to write the report.
    iterables
        What else your join has gathered, besides subjects and runs, such as ``("fwhm", [4, 8])``.
        Each value gets an analysis, in a folder such as ``_fwhm_4`` within ``output_dir``. Join
        ``fwhm`` too, and connect it to ``inputnode.fwhm``.
    name
        Of the workflow, and so of its folder.

    Returns
    -------
    nipype.Workflow
        Its ``inputnode`` has the inputs of :class:`~hhrf_nipype.interfaces.CollectRuns`; and
        ``contrasts``, ``f_contrasts``, ``atlas`` and ``regions``, which like a single ``mask``
        replace the arguments when other nodes make them. Its ``outputnode`` has ``report_file``,
        ``explorer_file`` and the outputs of :class:`~hhrf_nipype.interfaces.WriteResults`; those
        about subjects need ``subject_hrfs``. It also has ``images_read``, for the nodes that
        delete images to wait on.
    """
    request = _request(
        contrasts, f_contrasts, shape_reference, output_dir, images, model, inference
    )
    make = NodeMaker(request, size or StudySize(), chunk_size)
    workflow = Workflow(name)
    prepared = ["contrasts", "f_contrasts", "atlas", "regions"]
    iterated = values_by_name(iterables, taken=[*COLLECTED, *prepared, "output_dir"])
    fields = [*COLLECTED, *prepared, *iterated]
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    workflow.add_nodes([inputnode])
    collect = make(CollectRuns(task=task), "collect")
    prepare = connect_group_graph(workflow, collect, make, report)
    _set_contrasts(prepare, contrasts, f_contrasts)
    inputnode.inputs.trait_set(**{x: getattr(prepare.inputs, x) for x in [*prepared, "mask"]})
    pick = iterate(workflow, iterated, make) if iterated else inputnode
    for node, own in ((collect, COLLECTED), (prepare, prepared)):
        for field in own:
            workflow.connect(pick if field in PICKED else inputnode, field, node, field)
    return workflow


def init_hhrf_bids_wf(
    *,
    bids_dir: Path | str,
    derivatives_dir: Path | str,
    output_dir: Path | str,
    inputs: InputOptions,
    contrasts: Contrasts | None = None,
    f_contrasts: Contrasts | None = None,
    shape_reference: Path | str | None = None,
    images: ImageOptions | None = None,
    model: ModelOptions | None = None,
    inference: InferenceOptions | None = None,
    size: StudySize | None = None,
    chunk_size: int = CHUNK_SIZE,
    report: bool = True,
    name: str | None = None,
) -> Workflow:
    """Build the graph of the ``hhrf`` command, from fMRIPrep derivatives to the report.

    Parameters
    ----------
    bids_dir
        The raw BIDS data set, for its events and ``participants.tsv``.
    derivatives_dir
        fMRIPrep's output.
    output_dir
        Where the results go.
    inputs
        Which runs to analyse, and how their events, confounds and groups are read. Its
        ``stats_model`` is a BIDS Stats Model that says all this, and gives contrasts too.
    contrasts, f_contrasts, shape_reference, images, model, inference, chunk_size, report
        As in :func:`init_hhrf_wf`.
    size
        Sets the nodes' memory requests. Unless it is given, the data's headers and tables are read
        now to find it.
    name
        Of the workflow; by default one for each task, so that tasks can share a work folder.

    Returns
    -------
    nipype.Workflow
        It has no ``inputnode``. Its ``outputnode`` is that of :func:`init_hhrf_wf`.

    Raises
    ------
    InputError
        With every problem of the input; or, if ``size`` is given, only when the workflow runs.
    """
    request = _request(
        contrasts, f_contrasts, shape_reference, output_dir, images, model, inference
    )
    size = size or size_of(
        check_analysis(discover(bids_dir, derivatives_dir, inputs, in_python=True), request)
    )
    make = NodeMaker(request, size, chunk_size)
    discovery = DiscoverFMRIPrep(
        bids_dir=str(Path(bids_dir).absolute()),
        derivatives_dir=str(Path(derivatives_dir).absolute()),
        **{key: value for key, value in asdict(_absolute(inputs)).items() if value is not None},
    )
    # An unset trait would mean the default of 128 s.
    discovery.inputs.high_pass = inputs.high_pass or 0
    task = lone_label("+".join(task_labels(inputs)) or Path(str(inputs.stats_model)).stem)
    workflow = Workflow(name or re.sub(r"\W", "_", f"hhrf_{task}_wf"))
    prepare = connect_group_graph(workflow, make(discovery, "discover"), make, report)
    _set_contrasts(prepare, contrasts, f_contrasts)
    return workflow


init_fmriprep_wf = init_hhrf_bids_wf
"""Its first name, which is also that of fMRIPrep's own main workflow."""


def _set_contrasts(prepare: Node, *kinds: Contrasts | None) -> None:
    """Pass them on as written: only PrepareStudy can check weights per session against the runs.

    The two kinds stay apart, so that connecting one does not drop the other.
    """
    for name, given in zip(("contrasts", "f_contrasts"), kinds, strict=True):
        given = given or {}
        prepare.set_input(name, dict(given) if isinstance(given, Mapping) else list(given))


def _absolute(inputs: InputOptions) -> InputOptions:
    """The options with paths that still hold in a node's own folder."""
    names = "stats_model", "bids_filter_file", "brain_mask", "extra_confounds"
    paths: dict[str, Any] = {
        x: str(Path(y).absolute()) for x in names if (y := getattr(inputs, x))
    }
    return replace(
        inputs,
        **paths,
        participants=[str(Path(path).absolute()) for path in inputs.participants],
        exclude=[
            str(Path(x).absolute()) if is_list_file(x) else x for x in map(str, inputs.exclude)
        ],
    )


def _request(
    contrasts: Contrasts | None,
    f_contrasts: Contrasts | None,
    shape_reference: Path | str | None,
    output_dir: Path | str | None,
    images: ImageOptions | None,
    model: ModelOptions | None,
    inference: InferenceOptions | None,
) -> Request:
    return Request(
        named_contrasts(contrasts, f_contrasts),
        shape_reference,
        output_dir,
        images or ImageOptions(),
        model or ModelOptions(),
        inference or InferenceOptions(),
    )
