"""The group graph, from a study file to maps and a report."""

from nipype import Node, Workflow
from nipype.interfaces.utility import IdentityInterface, Merge

from .. import interfaces as steps
from ..interfaces.outputs import WriteResultsAndPages
from ..model.preset import choices_of
from .nodes import NodeMaker

_WRITTEN = [
    *("analysis_file", "map_files", "table_files", "hrf_file", "peak_time_file", "mask_file"),
    *("contrast_names", "z_maps", "p_maps", "effect_maps", "variance_maps"),
    *("f_contrast_names", "f_z_maps", "f_p_maps"),
]
_PAGES = ["report_file", "explorer_file"]
_OF_SUBJECTS = [
    *("condition_names", "subject_labels", "subject_amplitude_maps", "subject_variance_maps")
]


def connect_group_graph(workflow: Workflow, source: Node, make: NodeMaker, report: bool) -> Node:
    """Add every step, from a study file to ``outputnode``, and return PrepareStudy's node.

    This is the one list of the steps: the command's progress and clean-up read the graph.

    Parameters
    ----------
    source
        The node whose ``study_file`` is analysed.
    report
        Whether the last step also writes the pages.
    """
    series, fits = ["design_file", "series_file"], ["fit_file"]
    prepare = make(steps.PrepareStudy(), "prepare")
    read = make(steps.ReadSeries(), "read", "Reading the images", subjects=["scans_file"])
    select = make(steps.SelectLocations(), "select")
    regress = make(steps.RegressSubject(), "regress", "Building the designs", subjects=series)
    pilot = make(steps.PilotHRF(), "pilot", "Step 1: pilot HRF")
    noise = make(steps.EstimateNoise(), "noise", "Step 2: noise")
    whiten = make(
        steps.WhitenSubject(), "whiten", "Whitening", subjects=[*series, "regression_file"]
    )
    correlation = make(
        steps.EstimateEffectCorrelation(), "correlation", "Step 3: correlation of subject effects"
    )
    chunks = make(steps.PlanChunks(), "chunks")
    variance = make(
        steps.EstimateEffectVariance(),
        "variance",
        "Step 4: between-subject variance",
        ["chunk_index"],
    )
    fit = make(steps.FitHRF(), "fit", "Step 5: fitting the HRFs", ["variance_file"])
    activation = make(steps.ActivationTest(), "activation", "Testing activation", fits)
    shape = make(steps.ShapeTest(), "shape", "Testing shapes", fits)
    writer = WriteResultsAndPages() if report else steps.WriteResults()
    write = make(writer, "write", "Writing the results")
    written = _WRITTEN + _OF_SUBJECTS * make.inference.subject_hrfs
    outputs = ["images_read", "output_dir", *_PAGES, *written]
    outputnode = Node(IdentityInterface(outputs), "outputnode")

    def feed(origin: Node, output: str, name: str, *targets: Node) -> None:
        for target in targets:
            workflow.connect(origin, output, target, name)

    tests = [activation, shape]
    maps = [
        (variance, "variance_file"),
        (fit, "fit_file"),
        *((test, "maps_file") for test in tests),
    ]
    if make.inference.subject_hrfs:
        subjects = make(steps.SubjectHRFs(), "subject_hrfs", "Predicting subject HRFs", fits)
        feed(correlation, "correlation_file", "correlation_file", subjects)
        tests.append(subjects)
        maps.append((subjects, "maps_file"))
    if make.inference.sign_flips:
        flips = make(steps.SignFlipTest(), "sign_flips", "Flipping signs", fits)
        family_wise = make(
            steps.CorrectFamilyWise(), "family_wise", "Correcting family-wise", ["chunk_index"]
        )
        feed(chunks, "chunk_indices", "chunk_index", family_wise)
        feed(chunks, "n_chunks", "n_chunks", family_wise)
        feed(flips, "flips_file", "flips_files", family_wise)
        feed(select, "locations_file", "locations_file", family_wise)
        tests.append(flips)
        maps.append((family_wise, "maps_file"))
    if choices_of(make.request.model).noise == "shared":
        feed(pilot, "pilot_file", "pilot_file", noise)
        feed(prepare, "design_files", "design_files", noise)
        feed(select, "series_files", "series_files", noise)
    gather = make(Merge(len(maps)), "gather")
    for number, (origin, output) in enumerate(maps, start=1):
        feed(origin, output, f"in{number}", gather)

    feed(source, "study_file", "study_file", prepare)
    feed(prepare, "scans_files", "scans_file", read)
    feed(prepare, "grid_file", "grid_file", select)
    feed(prepare, "design_files", "design_file", regress, whiten)
    feed(prepare, "groups", "groups", fit)
    feed(prepare, "questions_file", "questions_file", *tests, write)
    feed(prepare, "overview_file", "overview_file", write)
    feed(read, "series_file", "series_files", select)
    feed(read, "images_read", "images_read", outputnode)
    feed(select, "series_files", "series_file", regress, whiten)
    feed(select, "locations_file", "locations_file", regress, noise, whiten, chunks, write)
    feed(regress, "regression_file", "regression_files", pilot, noise)
    feed(regress, "regression_file", "regression_file", whiten)
    feed(pilot, "pilot_file", "pilot_file", correlation, variance, fit, write)
    feed(noise, "noise_file", "noise_file", whiten, write)
    feed(whiten, "summaries_file", "summaries_files", correlation, variance, fit, *tests, write)
    feed(correlation, "correlation_file", "correlation_file", variance, fit, write)
    feed(chunks, "chunk_indices", "chunk_index", variance)
    feed(chunks, "n_chunks", "n_chunks", variance)
    feed(variance, "variance_file", "variance_file", fit)
    feed(fit, "fit_file", "fit_file", *tests)
    feed(gather, "out", "maps_files", write)
    for output in ["output_dir", *_PAGES * report, *written]:
        feed(write, output, output, outputnode)
    # select and gather pass these nodes' files on, and their results cannot be loaded without
    # them. An empty edge keeps the files from remove_node_directories until the end.
    workflow.connect([(origin, write, []) for origin in [read, *(node for node, _ in maps)]])

    workflow.config["execution"].update(poll_sleep_duration=0.1, stop_on_first_crash=True)
    return prepare
