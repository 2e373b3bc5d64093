"""The memory kernel, and the history of a march under it."""
