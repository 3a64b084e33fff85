"""From an image and its motion to k-space: tissue moves, the scanner encodes it, and the data term compares."""
