"""The primal-dual methods: Potra and Sheng's homogeneous ones, and path-following."""
