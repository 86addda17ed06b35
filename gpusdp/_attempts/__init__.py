"""Solves one chunk: a first attempt, and then remedies for the problems that it leaves unproven."""
