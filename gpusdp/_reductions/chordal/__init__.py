"""Chordal decomposition: replaces a large sparse block by small ones on its cliques."""
