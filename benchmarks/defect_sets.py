"""Score `periodic.detect`, with its defaults, on labelled images.

    python -m benchmarks.defect_sets FOLDER [FOLDER ...]

A set is a folder with `images/` and `masks/`. A mask has its image's name and is white at defects;
an image without one is clean. A folder of such sets is also taken.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import rankdata
from tqdm import tqdm

from diffopt._files.images import SUFFIXES, read_image
from diffopt.models import periodic
from diffopt.models._images.grey import to_grey


def auroc(scores: np.ndarray, truth: np.ndarray) -> float:
    """The chance that a defect outranks a clean sample, with ties counted as half."""
    positives, negatives = int(truth.sum()), int((~truth).sum())
    if not positives or not negatives:
        return np.nan
    return (rankdata(scores)[truth].sum() / positives - (positives + 1) / 2) / negatives


def best_f1(scores: np.ndarray, truth: np.ndarray) -> float:
    """F1 at the best single threshold."""
    order = np.argsort(-scores)
    f1 = 2 * np.cumsum(truth[order]) / (np.arange(1, len(order) + 1) + truth.sum())
    return float(f1[np.diff(scores[order], append=-np.inf) < 0].max())


def image_files(folder: Path) -> list[Path]:
    return sorted(f for f in (folder / "images").iterdir() if f.suffix.lower() in SUFFIXES)


def invariance(folder: Path) -> dict[str, str]:
    """How many 8-bit images keep their verdict when changed."""
    changes = {
        "turned": np.rot90,
        "16 bits": lambda image: image.astype(np.uint16) * 257,
        "paler, in 8 bits": lambda image: np.rint(0.6 * image + 70).astype(np.uint8),
    }
    images = [read_image(file) for file in image_files(folder)]
    verdicts = [periodic.detect(image).mask.any() for image in images]
    row = {"set": folder.name}
    for name, change in changes.items():
        again = [periodic.detect(change(image)).mask.any() for image in images]
        row[name] = f"{np.equal(verdicts, again).sum()} of {len(images)}"
    return row


def accuracy(folder: Path) -> dict[str, str]:
    files = image_files(folder)
    scores, masks, truths = [], [], []
    for file in tqdm(files, desc=folder.name, disable=None, leave=False):
        found = periodic.detect(read_image(file))
        label = folder / "masks" / file.name
        grey = to_grey(read_image(label)) if label.exists() else np.zeros(found.mask.shape)
        scores.append(found.score.ravel())
        masks.append(found.mask.ravel())
        truths.append(grey.ravel() > grey.max() / 2)
    pooled = np.concatenate(scores), np.concatenate(truths)
    defective = np.array([truth.any() for truth in truths])
    touched = sum((mask & truth).any() for mask, truth in zip(masks, truths, strict=True))
    empty = sum(not mask.any() for mask, bad in zip(masks, defective, strict=True) if not bad)
    return {
        "set": folder.name,
        "AUROC": f"{auroc(*pooled):.3f}",
        "F1": f"{best_f1(*pooled):.3f}",
        "image AUROC": f"{auroc(np.array([score.max() for score in scores]), defective):.3f}",
        "defect touched": f"{touched} of {defective.sum()}",
        "clean, mask empty": f"{empty} of {(~defective).sum()}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--invariance", action="store_true", help="compare with changed images")
    options = parser.parse_args()
    candidates = [
        path for folder in options.folders for path in (folder, *sorted(folder.glob("*")))
    ]
    sets = [path for path in candidates if (path / "images").is_dir() and (path / "masks").is_dir()]
    if not sets:
        parser.error("no folder here has images/ and masks/")
    for index, folder in enumerate(sets):
        row = invariance(folder) if options.invariance else accuracy(folder)
        if index == 0:
            print(" | ".join(row))
        print(" | ".join(row.values()), flush=True)


if __name__ == "__main__":
    main()
