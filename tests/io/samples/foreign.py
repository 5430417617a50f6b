"""Writes the samples whose producers the tests do not install: pip install anndata tables.

anndata holds pandas back, and with PyTables comes numexpr, which pandas would then use in every test.
"""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse

HERE = Path(__file__).parent
ROWS = np.arange(12.0).reshape(4, 3)

anndata.settings.allow_write_nullable_strings = True
cells = pd.DataFrame({"kind": pd.Categorical(["T", None, "B", "T"]), "w": [1, 2, 3, 4]}, index=list("abcd"))
anndata.AnnData(scipy.sparse.csr_matrix(ROWS), cells, obsm={"X_pca": ROWS}).write_h5ad(HERE / "cells.h5ad")

frame = pd.DataFrame({"a": ROWS[:, 0], "é": ROWS[:, 1].astype("i4"), "c": ROWS[:, 2], "name": list("abcd")})
frame = frame.assign(day=pd.Timestamp("2024-01-01")).set_index([[7, 7, 8, 8], [1, 2, 1, 2]])
frame.to_hdf(HERE / "pandas.h5", key="fixed", mode="w", complevel=1)
frame.to_hdf(HERE / "pandas.h5", key="table", format="table", index=False, complevel=1)
