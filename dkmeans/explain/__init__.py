"""Results as text, notebook displays, figures and the report."""
