"""Motion models, from parameters to displacement, and the penalties on them."""
