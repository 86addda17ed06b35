"""Decides how a batch is solved: dense or sparse, on which backend, and in what chunks."""
