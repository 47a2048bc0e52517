"""The work of `diffopt detect`: many files in, pictures and a report out."""

import argparse
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from diffopt._cli.commands.detect.report import COLUMNS, Record, describe, rows_of, summarise
from diffopt._cli.outcome import Exit, Outcome, to_json
from diffopt._files.images import SUFFIXES, UNREAD_SUFFIXES, read_image, write_image
from diffopt._files.output import OutputFolder, write_bytes, write_csv
from diffopt.models import periodic, regular
from diffopt.models._images.detection import Criterion, Detection
from diffopt.models._images.grey import to_grey
from diffopt.plots.images import overlay
from diffopt.solvers import RAlgorithm

FORMAT_VERSION = 1
_VERDICTS = ("clean", "defective", "error")


def run(options: argparse.Namespace) -> Outcome:
    detect = _detector(options)
    files = list(dict.fromkeys(_expand(options.inputs, options.output, options.ignore)))
    folder = OutputFolder(options.output, [*files, *filter(None, [options.ignore])])
    json_path, csv_path = folder.claim("report", (".json", ".csv"))

    records = []
    with contextlib.suppress(KeyboardInterrupt):  # the report still gets the finished images
        for file in tqdm(files, unit="image", disable=None, leave=False):
            record: Record = {"file": _printable(file)}
            try:
                record |= _inspect(file, detect, folder)
            except (ValueError, TypeError, OSError, MemoryError) as error:
                record |= {"verdict": "error", "error": _cause(error)}
            records.append(record)
    left = files[len(records) :]
    records += [{"file": _printable(f), "verdict": "error", "error": "interrupted"} for f in left]
    counts = Counter(record["verdict"] for record in records)
    report = {
        "format_version": FORMAT_VERSION,
        "threshold": options.threshold,
        "summary": {verdict: counts[verdict] for verdict in _VERDICTS},
        "images": records,
    }
    write_bytes(json_path, f"{to_json(report)}\n".encode())
    write_csv(csv_path, COLUMNS, (row for record in records for row in rows_of(record)))
    lines = [line for record in records for line in describe(record)]
    lines.append(
        f"{counts['clean']} clean, {counts['defective']} defective, {counts['error']} not checked. "
        f"Report: {_printable(json_path)}"
    )
    code = Exit.ERROR if counts["error"] else Exit.NEGATIVE if counts["defective"] else Exit.OK
    return Outcome("\n".join(lines), report, Exit.INTERRUPTED if left else code)


def _detector(options: argparse.Namespace) -> Callable[[np.ndarray], Detection]:
    Criterion.of(options.threshold, None)
    settings = {"threshold": options.threshold, "ignore": _read_mask(options.ignore)}
    if options.solver == "r-algorithm":
        if options.model == "regular":
            raise ValueError("--solver applies to the periodic model only")
        settings["solver"] = RAlgorithm()
    return partial(regular.detect if options.model == "regular" else periodic.detect, **settings)


def _read_mask(path: Path | None) -> np.ndarray | None:
    if path is None:
        return None
    try:
        grey = np.nan_to_num(to_grey(read_image(path)))
    except (ValueError, OSError) as error:
        raise ValueError(f"the mask {_printable(path)}: {_cause(error)}") from error
    return grey > grey.max() / 2  # not "above 0", which JPEG's ripples would pass


def _expand(inputs: list[Path], output: Path, mask: Path | None) -> Iterator[Path]:
    for path in inputs:
        if not path.is_dir():
            yield path
            continue
        if output.exists() and path.samefile(output):
            raise ValueError(
                f"{path} is both an input and the output folder, so the next run would check "
                "these results; choose another --output"
            )
        yield from sorted(
            file
            for file in path.iterdir()
            if file.suffix.lower() in (*SUFFIXES, *UNREAD_SUFFIXES)
            and not file.name.startswith(".")
            and not file.is_dir()
            and not (mask and file.exists() and file.samefile(mask))
        ) or [path]


def _inspect(file: Path, detect: Callable[[np.ndarray], Detection], folder: OutputFolder) -> Record:
    if file.is_dir():
        raise ValueError(f"the folder holds no file that ends in {', '.join(SUFFIXES)}")
    image = read_image(file)
    found = detect(image)
    if image.dtype.kind == "u" and image.dtype.itemsize <= 2:
        depth = image.dtype.newbyteorder("=")
        ideal = np.clip(np.rint(np.nan_to_num(found.ideal)), 0, np.iinfo(depth).max).astype(depth)
    else:
        ideal = found.ideal.astype(np.result_type(image, np.float32))
    pictures = {
        "overlay.png": overlay(image, found),
        "ideal.png" if ideal.dtype.kind == "u" else "ideal.tif": ideal,
        "mask.png": found.mask * np.uint8(255),
    }
    paths = folder.claim(file.stem, [f".{ending}" for ending in pictures])
    outputs = {}
    for path, (ending, pixels) in zip(paths, pictures.items(), strict=True):
        write_image(path, pixels)
        outputs[ending.partition(".")[0]] = path.name
    return summarise(found) | {"outputs": outputs}


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory for this image"
    return _printable(getattr(error, "strerror", None) or error)


def _printable(name: object) -> str:
    """A file's name need not be valid Unicode."""
    return str(name).encode(errors="backslashreplace").decode()
