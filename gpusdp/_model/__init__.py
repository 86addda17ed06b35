"""A batch as the methods see it: stacks of like cones, constraint operators, and scales."""
