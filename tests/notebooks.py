"""Runs notebooks."""

import tempfile

import nbclient
from traitlets.config import Config


def execute(notebook, client=nbclient.NotebookClient, **options):
    """Jupyter releases the ports that it picks before the kernel binds them, so sockets in files serve."""
    with tempfile.TemporaryDirectory() as folder:
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        client(notebook, config=config, startup_timeout=200, iopub_timeout=200, **options).execute()
