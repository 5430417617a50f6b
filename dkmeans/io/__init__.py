"""A reader per format that yields batches of rows, and the label writers."""
