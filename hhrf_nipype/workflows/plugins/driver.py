"""The process that drives a graph: it is alone in its work folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...io.outputs.locks import locked


@contextmanager
def sole_driver(folder: Path, refusal: type[Exception]) -> Iterator[None]:
    """Lock a work folder for this run, or raise ``refusal`` if another run holds it."""
    with locked(folder / "driver.lock") as other:
        if other is not None:
            raise refusal(
                f"Another run is using {folder}. Wait for it, or choose another work folder."
            )
        yield
