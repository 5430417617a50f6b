"""The kernels of refinement, which lowers the SSE further than Lloyd's iterations can."""
