"""Problem files, measured data and results."""
