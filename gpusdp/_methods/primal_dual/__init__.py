"""The primal-dual driver: interior-point methods that take Newton steps in x, S and Z together.

homogeneous.py is the default: the homogeneous self-dual method of Potra and Sheng (1998). It needs
no feasible start, and ends with a solution or a certificate of infeasibility or unboundedness.
path_following.py is Mehrotra's infeasible method, without the homogeneous embedding, and is the
default's fallback. Both solve the Newton system of newton.py.
"""
