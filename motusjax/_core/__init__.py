"""The inputs and their checks, and the numerical tools that know nothing of motion."""
