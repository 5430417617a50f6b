"""A reader per format that yields blocks of rows, and the writers of labels."""
