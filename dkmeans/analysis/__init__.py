"""What is built on fits: scores, the sweep over K, the paper's study, pictures and the report."""
