"""What scans return: values that merge exactly, so that the order of the rows cannot show."""
