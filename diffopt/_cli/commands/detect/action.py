"""The work of `diffopt detect`: many files in, pictures and a report out."""

import argparse
import contextlib
import glob
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from diffopt._cli.commands.detect.page import is_page, page, preview
from diffopt._cli.commands.detect.report import COLUMNS, Record, describe, rows_of, summarise, tally
from diffopt._cli.outcome import Exit, Outcome, to_json
from diffopt._files.images import SUFFIXES, UNREAD_SUFFIXES, read_image, write_image
from diffopt._files.output import OutputFolder, write_bytes, write_csv
from diffopt.models import periodic, regular
from diffopt.models._images.detection import Criterion, Detection
from diffopt.models._images.grey import to_grey
from diffopt.plots.images import in_grey, overlay
from diffopt.solvers import RAlgorithm

FORMAT_VERSION = 1
_VERDICTS = ("clean", "defective", "error")
_BAD_INPUT = (ValueError, TypeError, OSError, MemoryError)

Detect = Callable[..., Detection]


def run(options: argparse.Namespace) -> Outcome:
    detect = _detector(options)
    files = list(dict.fromkeys(_expand(options.inputs, options.output, options.ignore)))
    samples = list(_expand([*filter(None, [options.reference])], options.output, options.ignore))
    kept = [*files, *samples, *filter(None, [options.ignore])]
    kept += [path for path in options.output.glob("report*.html") if not is_page(path)]
    folder = OutputFolder(options.output, kept)
    json_path, csv_path = folder.claim("report", (".json", ".csv"))
    (page_path,) = folder.claim(json_path.stem, (".html",))

    report: Record = {"format_version": FORMAT_VERSION, "threshold": options.threshold}
    lines = []
    if samples:
        reference = [_learn(file, detect) for file in _progress(samples)]
        detect = partial(detect, reference=reference)
        report["reference"] = [
            {"file": _printable(file), "score": float(found.score.max()), "noise": found.noise}
            for file, found in zip(samples, reference, strict=True)
        ]
        lines += [
            f"The reference {_printable(file)} looks defective itself, with a score of "
            f"{found.score.max():.1f}. Flaws like its own will pass."
            for file, found in zip(samples, reference, strict=True)
            if found.defects
        ]

    records: list[Record] = []
    previews: dict[str, list[bytes]] = {}
    with contextlib.suppress(KeyboardInterrupt):  # the report still gets the finished images
        for file in _progress(files):
            record: Record = {"file": _printable(file)}
            try:
                record |= _inspect(file, detect, folder, previews)
            except _BAD_INPUT as error:
                record |= {"verdict": "error", "error": _cause(error)}
            records.append(record)
    left = files[len(records) :]
    records += [{"file": _printable(f), "verdict": "error", "error": "interrupted"} for f in left]
    counts = Counter(record["verdict"] for record in records)
    report |= {"summary": {verdict: counts[verdict] for verdict in _VERDICTS}, "images": records}
    write_bytes(json_path, f"{to_json(report)}\n".encode())
    write_csv(csv_path, COLUMNS, (row for record in records for row in rows_of(record)))
    write_bytes(page_path, page(report, previews).encode())
    lines += [line for record in records for line in describe(record)]
    lines.append(f"Pictures: {_printable(page_path)}")
    lines.append(f"{tally(report['summary'])}. Report: {_printable(json_path)}")
    code = Exit.ERROR if counts["error"] else Exit.NEGATIVE if counts["defective"] else Exit.OK
    return Outcome("\n".join(lines), report, Exit.INTERRUPTED if left else code)


def _progress(files: list[Path]) -> Iterable[Path]:
    return tqdm(files, unit="image", disable=None, leave=False)


def _learn(file: Path, detect: Detect) -> Detection:
    """A reference sample's result, with no more of its maps than their peak."""
    try:
        found = detect(_read(file))
    except _BAD_INPUT as error:
        raise ValueError(f"the reference {_printable(file)}: {_cause(error)}") from error
    if found.reason:
        raise ValueError(f"the reference {_printable(file)} cannot be checked: {found.reason}")
    maps = ("ideal", "score", "probability", "mask")
    return replace(found, **{name: getattr(found, name).max(keepdims=True) for name in maps})


def _detector(options: argparse.Namespace) -> Detect:
    Criterion.of(options.threshold)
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
    for path in itertools.chain.from_iterable(map(_matches, inputs)):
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


def _matches(path: Path) -> list[Path]:
    """The shells of Windows leave wildcards to the program."""
    return [path] if path.exists() else [*map(Path, sorted(glob.glob(str(path))))] or [path]


def _read(file: Path) -> np.ndarray:
    if file.is_dir():
        raise ValueError(f"the folder holds no file that ends in {', '.join(SUFFIXES)}")
    return read_image(file)


def _inspect(
    file: Path, detect: Detect, folder: OutputFolder, previews: dict[str, list[bytes]]
) -> Record:
    """Write the image's pictures, and add small ones for the page to `previews`."""
    image = _read(file)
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
    shown = *in_grey(image, found), pictures["overlay.png"]
    previews[outputs["overlay"]] = [preview(picture) for picture in shown]
    return summarise(found) | {"outputs": outputs}


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory for this image"
    return _printable(getattr(error, "strerror", None) or error)


def _printable(name: object) -> str:
    """A file's name need not be valid Unicode."""
    return str(name).encode(errors="backslashreplace").decode()
