"""Opening images and other files, with every failure turned into an error that names the file."""

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile

import nibabel as nib
import numpy as np
from isal import igzip
from isal.isal_zlib import error as IsalError
from nibabel.affines import voxel_sizes
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2.cifti2 import Cifti2HeaderError
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from ...errors import InputError

Kind = Literal["volume", "cifti", "gifti", "table"]
FilePath = str | Path

_CIFTI_TYPES = ("dtseries", "dscalar", "dlabel", "dconn", "ptseries", "pscalar", "pconn")
_ENDINGS: dict[Kind, tuple[str, ...]] = {
    "cifti": tuple(f".{name}.nii" for name in _CIFTI_TYPES),
    "volume": (".nii", ".nii.gz", ".img", ".hdr", ".img.gz", ".hdr.gz"),
    "gifti": (".gii",),
    "table": (".tsv", ".csv"),
}
_POINTER_STARTS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull"}
_UNITS = {1: ("metres", 1000), 3: ("microns", 0.001)}
"""By NIfTI's code, with their millimetres. An unknown unit is taken for mm, as others do."""
_WIDTHS = 1, 1000
"""Millimetres. No field of view lies outside these, but one with a wrong unit does."""
_DAMAGE: tuple[Any, ...] = (
    OSError,
    BadZipFile,
    EOFError,
    ValueError,
    OverflowError,
    zlib.error,
    IsalError,
    ExpatError,
    ParseError,
    ImageFileError,
    HeaderDataError,
    WrapStructError,
    Cifti2HeaderError,
)


def file_kind(path: FilePath) -> Kind:
    """The kind of geometry that a file's name announces."""
    for kind, endings in _ENDINGS.items():
        if str(path).lower().endswith(endings):
            return kind
    raise InputError(
        f"{path} is not of a known type. Give NIfTI (.nii, .nii.gz), Analyze (.img), "
        "CIFTI (.dtseries.nii), GIFTI (.gii) or a region table (.tsv, .csv)."
    )


def companion_files(path: FilePath) -> list[Path]:
    """List a file, and for half of an .hdr/.img pair also the other half and SPM's .mat."""
    if not str(path).lower().removesuffix(".gz").endswith((".img", ".hdr")):
        return [Path(path)]
    holders = nib.Spm2AnalyzeImage.filespec_to_file_map(path).values()
    return [part for holder in holders if (part := Path(str(holder.filename))).exists()]


def require_files(files: Sequence[FilePath]) -> None:
    """Refuse, all at once, the files that are missing or whose content was never fetched."""
    problems = [problem for path in files if (problem := _absence(Path(path)))]
    if problems:
        raise InputError(*problems)


def _absence(path: Path) -> str | None:
    with reading(path):
        if path.is_symlink() and not path.exists():
            return (
                f"{path} is a link to a file that is not there. "
                "In a DataLad dataset, fetch it with 'datalad get'."
            )
        if not path.is_file():
            return f"{path} does not exist or is not a file. Check the path."
        with path.open("rb") as stream:
            start = stream.read(32)
    for marker, command in _POINTER_STARTS.items():
        if start.startswith(marker):
            return f"{path} is only a pointer to its content. Fetch it with '{command}'."
    return None if start else f"{path} is empty. Copy, fetch or preprocess it again."


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Report a failure to read or decode ``path`` as an InputError."""
    try:
        yield
    except InputError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(
            f"{path} cannot be opened ({error}). Check that it is there and that you may read it."
        ) from error
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path} is truncated or corrupt ({cause}). Copy, fetch or preprocess it again."
        ) from error


def open_volume(path: FilePath) -> Any:
    """Open a NIfTI or Analyze image, with its data still on disk.

    Raises InputError unless it is whole, 3-D or 4-D, of real numbers and of known orientation.
    """
    image = _open(path)
    if not isinstance(image, nib.AnalyzeImage):
        raise InputError(
            f"{path} is not a volume. If it is CIFTI, give it its full ending, "
            "such as .dtseries.nii."
        )
    if len(image.shape) < 3 or min(image.shape) < 1 or any(n > 1 for n in image.shape[4:]):
        raise InputError(
            f"{path} has shape {image.shape}. Save it with three axes of space, "
            "and time as the fourth."
        )
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(
            f"{path} holds complex or colour values. Save its magnitude as real numbers."
        )
    _check_orientation(path, image)
    return image


def affine_in_mm(path: FilePath, image: Any) -> np.ndarray:
    """A volume's affine, from voxels to millimetres. nibabel's ignores the header's unit."""
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image, nib.Nifti1Pair) else 0
    if code not in _UNITS:
        return image.affine
    unit, millimetres = _UNITS[code]
    affine = np.diag([millimetres] * 3 + [1]) @ image.affine
    if not _WIDTHS[0] <= (width := max(voxel_sizes(affine) * image.shape[:3])) <= _WIDTHS[1]:
        raise InputError(
            f"{path} gives its sizes in {unit}, which makes it {width:g} mm wide. If they are mm, "
            "say so in its header, as with nibabel's set_xyzt_units."
        )
    return affine


def stored_values(image: Any) -> Any:
    """An image's ``dataobj``, from where the NIfTI standard says that the data start.

    A ``vox_offset`` of 0 in a .nii file means just after the header. nibabel would read the header
    as voxels, and so every value too late.
    """
    proxy = image.dataobj
    if not (isinstance(proxy, ArrayProxy) and isinstance(image, nib.Nifti1Image)) or proxy.offset:
        return proxy
    layout = proxy.shape, proxy.dtype, image.header.single_vox_offset, proxy.slope, proxy.inter
    return ArrayProxy(proxy.file_like, layout, mmap=False)


def open_cifti(path: FilePath) -> Any:
    """Open a two-dimensional CIFTI image, with its data still on disk."""
    image = _open(path)
    if not isinstance(image, nib.Cifti2Image) or len(image.shape) != 2:
        raise InputError(
            f"{path} is named like CIFTI but is not a CIFTI-2 matrix. Rename it, or convert it "
            "with 'wb_command -file-convert -cifti-version-convert'."
        )
    return image


def count_volumes(image: Any) -> int:
    """The length of a volume image's time axis, which is 1 if it has none."""
    return int(np.prod(image.shape[3:]))


def header_length(path: FilePath) -> int | None:
    """The number of volumes in a 4-D image's header; None if there is none to be read."""
    with suppress(InputError), reading(path):
        count = count_volumes(nib.load(path))
        return count if count > 1 else None
    return None


def check_whole(files: Sequence[FilePath]) -> None:
    """Refuse a compressed volume that was cut short, without decoding those that are whole."""
    for path in (path for path in files if str(path).lower().endswith(".nii.gz")):
        image = open_volume(path)
        with reading(path), Path(path).open("rb") as stream:
            stream.seek(-4, os.SEEK_END)
            stated_size = int.from_bytes(stream.read(), "little")
        # A gzip file ends with its size, unless it was written in pieces.
        if stated_size != _stored_bytes(image) % 2**32:
            for _ in stream_volumes(path, image):
                pass


def stream_volumes(path: FilePath, image: Any) -> Iterator[np.ndarray]:
    """Yield each volume of an open image, flat and scaled. The next one overwrites it."""
    proxy = stored_values(image)
    data_file = Path(image.file_map["image"].filename)
    stored = np.empty(np.prod(image.shape[:3]), proxy.dtype)
    is_scaled = (proxy.slope, proxy.inter) != (1, 0)
    opener: Any = igzip.open if data_file.suffix.lower() == ".gz" else open
    with reading(path), opener(data_file, "rb") as stream:
        stream.read(proxy.offset)
        for index in range(count_volumes(image)):
            if stream.readinto(stored.view(np.uint8)) < stored.nbytes:
                raise EOFError(f"it ends within volume {index + 1} of {count_volumes(image)}")
            yield stored * np.float64(proxy.slope) + proxy.inter if is_scaled else stored
        # gzip's checksum is only verified at the end of the stream.
        while stream.read(2**20):
            pass


def _open(path: FilePath) -> Any:
    require_files([path])
    with reading(path):
        image: Any = nib.load(path, mmap=False)
        _check_size(image)
    return image


def _stored_bytes(image: Any) -> int:
    proxy = stored_values(image)
    return int(proxy.offset) + int(np.prod(proxy.shape)) * proxy.dtype.itemsize


def _check_size(image: Any) -> None:
    data_file = Path(image.file_map["image"].filename)
    require_files([data_file])
    expected = _stored_bytes(image)
    if data_file.suffix.lower() != ".gz" and data_file.stat().st_size < expected:
        raise EOFError(f"{data_file.stat().st_size} bytes where the header promises {expected}")


def _check_orientation(path: FilePath, image: Any) -> None:
    cure = "Set the orientation in its header, for example with fslorient."
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise InputError(f"{path} has an affine that places no voxel in space. {cure}")
    if not isinstance(image, nib.Nifti1Pair):
        return
    header: Any = image.header
    if not (header["sform_code"] or header["qform_code"]):
        raise InputError(
            f"{path} has neither an sform nor a qform, so left and right are unknown. {cure}"
        )
    qform_handedness = -1 if header["pixdim"][0] < 0 else 1
    if header["qform_code"] and qform_handedness * np.linalg.det(image.affine) < 0:
        raise InputError(f"The sform and qform of {path} disagree on left and right. {cure}")
