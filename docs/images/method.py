"""Draws method.png, beside this file, for the README."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image
from sklearn.datasets import make_blobs

import dkmeans

centers = [(0, 0), (4.5, 1.5), (1, 6), (10, 0.5), (8.5, 7), (14, 4.5), (13.5, 10), (4, 11)]
spreads = [1.0, 0.9, 1.2, 1.1, 1.2, 0.9, 1.1, 1.0]
rows, _ = make_blobs(1_000_000, centers=centers, cluster_std=spreads, random_state=0)
model = dkmeans.KMeans(8).fit(rows)

figure, axes = plt.subplots(1, 4, figsize=(11, 2.9), layout="constrained")
for ax, n_cuts in zip(axes[:3], (1, 3, 7), strict=True):
    dkmeans.plot.cuts(rows, model, n_cuts, ax=ax)
dkmeans.plot.density(rows, model, ax=axes[3])
titles = ["Cut at Otsu's threshold", "Cut the worst cluster again", "Stop at K", "Finish with exact k-means"]
for ax, title in zip(axes, titles, strict=True):
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    ax.set_axis_off()
    for note in ax.findobj(lambda artist: artist.get_gid() == "note"):
        note.remove()

figure.savefig(file := io.BytesIO(), dpi=100)
Image.open(file).convert("RGB").quantize(256).save(Path(__file__).with_suffix(".png"), optimize=True)
