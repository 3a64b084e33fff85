"""Small tools that know nothing of MRI."""
