"""The paper's fourth-order differences on a uniform grid, with rows for the ends."""
