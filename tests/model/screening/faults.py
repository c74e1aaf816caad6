"""A clean study of arrays, and ways to spoil it."""

from dataclasses import replace
from functools import cache

from hhrf_nipype import fit_arrays
from scenarios.catalogue import events

CLEAN = replace(events("ab", (5, 11), peak=0.8), n_subjects=10)


@cache
def clean():
    return CLEAN.draw(30, 0)[0]


def changed(subjects, change, labels=None):
    """``change`` takes a run, and returns the fields that are to differ."""
    return {
        label: [replace(x, **change(x)) if label in (labels or [label]) else x for x in runs]
        for label, runs in subjects.items()
    }


def warnings(subjects, **arguments):
    """By code."""
    return {note.code: note for note in fit_arrays(subjects, **arguments).warnings}
