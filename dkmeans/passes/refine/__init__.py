"""The pass that refinement needs beside those of Lloyd's iterations and of the tree."""
