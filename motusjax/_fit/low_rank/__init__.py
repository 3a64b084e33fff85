"""The joint fit of low-rank motion, and the signal as a function of a few weights, which the tracker shares."""
