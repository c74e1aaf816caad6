import gc

import pytest
from nipype.pipeline.plugins import MultiProcPlugin


@pytest.fixture(scope="module", autouse=True)
def quick_multiproc():
    """MultiProc collects garbage before each job, which would walk all that pytest has loaded."""

    def run(self, *arguments, real=MultiProcPlugin.run, **options):
        gc.freeze()
        try:
            return real(self, *arguments, **options)
        finally:
            gc.unfreeze()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MultiProcPlugin, "run", run)
        yield
