"""Results with names and axes: as datasets, files, tables and figures."""
