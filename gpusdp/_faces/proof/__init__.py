"""Verifies the steps to a face exactly, and restricts a problem to that face."""
