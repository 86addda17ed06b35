"""Host threads: sharing a batch among them, interrupting them, and keeping forks safe."""
