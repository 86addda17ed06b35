"""Threads on the host: sharing a batch among them, interrupting them, and staying safe to fork."""
