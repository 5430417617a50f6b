"""What is done to a block of rows before it is clustered.

A block is some consecutive rows in memory. It is raw as it was read, and prepared once its missing values are
filled in or their rows skipped, and the rows are scaled and, for the cosine metric, normalised. An idle row
has weight zero: it gets a label, but moves no centre.
"""
