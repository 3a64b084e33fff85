"""Validated inputs and their geometry."""
