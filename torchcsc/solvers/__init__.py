"""The ADMM iteration: one step, one loop around it, and the ways to differentiate it."""
