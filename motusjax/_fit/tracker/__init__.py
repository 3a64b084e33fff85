"""Following motion in real time, one frame after another."""
