"""A batch as the drivers see it: stacks of like cones, constraint operators, and scales."""
