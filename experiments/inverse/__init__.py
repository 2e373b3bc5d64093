"""Inverse problems. No model here makes its own data: that comes from a finer grid or a formula."""
