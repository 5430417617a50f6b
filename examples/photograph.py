"""Reduce a photograph to sixteen colours: store it as Zarr, and cluster its pixels from that store.

Run it with `make demo`. It writes to demo-output/ in the current folder.
The photograph, which scikit-learn ships, is by danielbuechele (CC BY 2.0).
"""

from pathlib import Path

import numpy as np
import zarr
from PIL import Image
from sklearn.datasets import load_sample_image

import dkmeans

FOLDER = Path("demo-output")
PIXELS, MODEL, LABELS, PICTURE = (
    FOLDER / name for name in ("pixels.zarr", "model.json", "labels.zarr", "recoloured.png")
)
BANDS = ["red", "green", "blue"]


def store_photograph() -> None:
    """As a group with one chunked array for each band."""
    photograph = load_sample_image("china.jpg")
    group = zarr.open_group(PIXELS, mode="w")
    for name, band in zip(BANDS, photograph.transpose(2, 0, 1), strict=True):
        group.create_array(name, data=band, chunks=(128, 320), dimension_names=("y", "x"))


def main() -> None:
    store_photograph()
    pixels = dkmeans.open_dataset(PIXELS, variable=BANDS)
    print(f"Clustering the {pixels.n_rows:,} pixels of {PIXELS}.")
    print("The first run also compiles the kernels, which later runs find in a cache.\n", flush=True)

    model = dkmeans.KMeans(16, progress=True).fit(pixels)
    print(model.summary())
    model.save(MODEL)
    model.write_labels(pixels, LABELS, overwrite=True)

    labels = zarr.open_group(LABELS, mode="r")["label"][...]
    colors = model.cluster_centers_.round().astype(np.uint8)
    Image.fromarray(colors[labels]).save(PICTURE)

    print(f"\nmodel    {MODEL}\nlabels   {LABELS}\npicture  {PICTURE}")


if __name__ == "__main__":
    main()
