import errno
import os
import shutil
from types import SimpleNamespace

import pytest

from hhrf_nipype import InputError
from hhrf_nipype.cli.failures import RunError, naming_a_full_disk


@pytest.mark.parametrize(
    ("error", "free", "is_named"),
    [
        (OSError(errno.EDQUOT, os.strerror(errno.EDQUOT)), 2**40, True),
        (RunError("SLURM job 7 ended without a result."), 4096, True),
        (RunError("SLURM job 7 ended without a result."), 2**30, False),
        (InputError("a.tsv is empty. Restore it."), 0, False),
    ],
)
def test_a_full_disk_is_told_by_the_error_or_by_the_disk(
    tmp_path, monkeypatch, error, free, is_named
):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    with (
        pytest.raises((RunError, InputError)) as raised,
        naming_a_full_disk({"the work folder": tmp_path / "new"}, 1.5),
    ):
        raise error
    assert ("The disk is full" in str(raised.value)) == is_named == (raised.value is not error)
