"""The pictures and folders that commands write. Each is written whole, or not at all."""

import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.base.errors import InputError, os_failure
from testbed.base.files import new_stage, replace_files, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".svg", ".pdf")
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*\x00-\x1f]|^(CON|PRN|AUX|NUL|(COM|LPT)[1-9])(\.|$)', re.I)

PlotOption = Annotated[
    Path, typer.Option(metavar="FILE", help="Where to draw the picture: .png, .svg or .pdf.")
]
NoPlotOption = Annotated[bool, typer.Option("--no-plot", help="Draw no picture.")]


def check_picture(path: Path) -> None:
    """Raise `InputError` unless a picture can be drawn there. Call it before anything transmits."""
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot takes a name that ends in {', '.join(_PICTURES)}, not {path}")
    check_place("--plot", path)


def check_place(option: str, path: Path) -> None:
    """Raise `InputError` unless `path` can be a file in a folder that exists."""
    _check_names(option, path)
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InputError(f"cannot write {path}: {option} takes a file in a folder that exists")


def check_folder(out: Path) -> None:
    """Raise unless the folder of `--out` can be made and written. This leaves nothing behind."""
    _check_names("--out", out)
    try:
        nearest = next(each for each in (out, *out.parents) if each.exists() or each.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"--out {out} is not a folder")
        new_stage(nearest).rmdir()
    except OSError as error:
        raise os_failure(f"--out {out} cannot be written", error) from None


def _check_names(option: str, path: Path) -> None:
    """Windows would refuse these names only once the work was done, or write somewhere else."""
    names = path.parts[bool(path.anchor) :]
    if sys.platform == "win32" and (odd := next(filter(_NOT_ON_WINDOWS.search, names), "")):
        raise InputError(
            f'{option} cannot take the name {odd!r}: Windows allows none of <>:"|?* in a name, '
            "and no device's name such as AUX"
        )


def picture(figure: "Figure", kind: str = "png") -> bytes:
    """The figure as a file. A character of a user's name that the font lacks becomes a box."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=kind)
    return file.getvalue()


def draw(figure: "Figure", path: Path) -> None:
    """Write the picture, in the format that its name ends with."""
    write_atomically(path, picture(figure, path.suffix[1:].lower()))


def write_folder(folder: Path, files: dict[str, bytes], outdated: Sequence[str] = ()) -> list[str]:
    """Replace these files and remove the `outdated` ones. Returns the paths that were written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = [name for name in {*files, *outdated} if (folder / name).is_file()]
        replace_files(folder, earlier, files)
    except OSError as error:
        raise os_failure(f"cannot write {error.filename}", error) from None
    return [str(folder / name) for name in files]
