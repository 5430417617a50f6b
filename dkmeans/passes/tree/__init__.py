"""The passes that grow a divisive tree: Var-Part, PCA-Part and their Otsu variants."""
