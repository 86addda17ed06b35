"""The cones: all that the methods know about the shape of a slack or a dual variable."""
