"""The pass that balancing needs beside those of Lloyd's iterations."""
