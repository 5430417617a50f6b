"""The passes of Lloyd's iterations."""
