"""Using a motion: transform, invert, warp, save."""
