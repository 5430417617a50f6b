"""The scikit-learn face, and the work behind it, which the command line uses without loading scikit-learn."""
