"""The kernel of refinement."""
