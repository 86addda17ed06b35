"""Block-diagonal matrices, and the constraint operators that act on them."""
