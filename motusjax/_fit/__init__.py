"""Fitting motion to k-space: single frames, low-rank series, raw scans and the tracker, and their result."""
