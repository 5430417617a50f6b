"""What scans return: values that merge exactly, so that the order of the rows cannot show.

Each task scans one *run* of consecutive rows, and `+` merges the summaries of two runs. A *group* is the rows
that are summed together, such as a cluster or a leaf. `w` has the rows' weights, and is empty if all are one.
A *limb* is one 40-bit digit of an exact sum, as `kernels.exact` describes.
"""
