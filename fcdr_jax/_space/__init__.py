"""The operator −(q u_x)_x + p u_x + g u on a uniform grid, with its boundary rows."""
