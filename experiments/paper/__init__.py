"""The paper's experiments, and numerical checks of its analysis."""
