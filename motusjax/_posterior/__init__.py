"""What the residual of a fit says: the stiffness that the data support, the error bars and the verdicts."""
