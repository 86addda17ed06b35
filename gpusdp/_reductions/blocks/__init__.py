"""Splits blocks into their independent parts, and stacks the parts that are alike."""
