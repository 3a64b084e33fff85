"""What users take away from a result: moved contours and doses, a target's path, and the report."""
