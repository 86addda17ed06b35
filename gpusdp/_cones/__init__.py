"""The mathematics of each cone. The drivers reach it through `product.Cones`; see base.py."""
