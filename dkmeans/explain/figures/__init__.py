"""The figures. Only this package needs matplotlib, so the passes that workers run for it lie outside."""

from dkmeans.errors import MissingExtraError

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError(
        'pictures and reports need matplotlib. Run pip install matplotlib, or pip install ".[plot]" in a '
        "clone of dkmeans.",
        name="matplotlib",
    ) from error
