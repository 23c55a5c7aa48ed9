"""Grading a flow, a coupling or value functions that someone found by hand."""
