"""Write files without harm to what is already there."""

import csv
import io
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_writable(path: Path, endings: Sequence[str] = ()) -> None:
    """For a check before the work, so that a slip in a name does not lose its result."""
    if endings and path.suffix.lower() not in endings:
        raise ValueError(f"the name {path} must end in {' or '.join(endings)}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: its folder is read-only")


def write_bytes(path: Path, data: bytes) -> None:
    """Replace the file at once: a failure leaves the old one, and a link is not written through.
    The new file is no more open than the old."""
    partial = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        with partial.open("wb") as file:
            if path.is_file():  # before there is anything to read
                shutil.copymode(path, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave an empty file under the new name
        partial.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_figure(path: Path, figure: "Figure") -> None:
    """In the format that the name ends in."""
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    write_bytes(path, picture.getvalue())


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    """UTF-8 with a header, and with the mark that Excel needs if it is not all ASCII. Text that a
    spreadsheet would run as a formula gets a leading ', wherever it might split the line."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    write_bytes(path, text.getvalue().encode(encoding, "backslashreplace"))


def _inert(value: Any) -> Any:
    return (
        re.sub(r'(^|[;\t\n\r])(?=[\s"]*[-=+@])', r"\1'", value) if isinstance(value, str) else value
    )


def make_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise ValueError(f"the output folder {path} is a file")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"cannot make the output folder {path}: {error.strerror}") from error


class OutputFolder:
    """Hands out names in a folder that belong neither to an input nor to another output."""

    def __init__(self, path: Path, inputs: Iterable[Path]) -> None:
        make_folder(path)
        self.path = path
        # Letter case is ignored, as some file systems ignore it.
        self._taken = {
            place.name.casefold()
            for file in inputs
            for place in (file, Path(os.path.realpath(file)))
            if os.path.isdir(place.parent) and place.parent.samefile(path)
        }
        self._holds_inputs = bool(self._taken)

    def claim(self, stem: str, endings: Sequence[str]) -> list[Path]:
        """`stem + ending` for each ending, with -2, -3, ... after the stem if one is taken."""
        stem = os.fsencode(stem)[:200].decode(errors="ignore")  # names have at most 255 bytes
        names, number = [stem + ending for ending in endings], 1
        while not self._are_free(names):
            number += 1
            names = [f"{stem}-{number}{ending}" for ending in endings]
        self._taken.update(name.casefold() for name in names)
        return [self.path / name for name in names]

    def _are_free(self, names: list[str]) -> bool:
        """An earlier run leaves a whole set. A part of one, beside the inputs, is the user's."""
        is_partial = len({os.path.lexists(self.path / name) for name in names}) > 1
        is_taken = any(name.casefold() in self._taken for name in names)
        return not (is_taken or (is_partial and self._holds_inputs))
