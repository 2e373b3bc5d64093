"""Scripts that measure the package. Run them from the repository's root with python -m."""
