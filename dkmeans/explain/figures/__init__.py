"""The figures, drawn with matplotlib.

Only this package needs matplotlib, so the passes that workers run for it lie outside. A figure's function
draws on `ax`, or on a new pyplot figure if that is None, and returns the axes.
"""

from dkmeans.errors import MissingExtraError

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError(
        'pictures and reports need matplotlib. Run pip install matplotlib, or pip install ".[plot]" in a '
        "clone of dkmeans.",
        name="matplotlib",
    ) from error
