"""What is built on fits: scores, the sweep over K, and the paper's comparison of initialisers."""
