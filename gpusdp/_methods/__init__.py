"""The solver's two drivers, each written once against the backend interface.

- primal_dual/ is the homogeneous primal-dual interior-point method, which is the default.
- sdp_cut/ is SDP-CUT, a cutting-plane method that moves between weighted analytic centres.

A driver supplies stages (base.py), which say how to start, take a step and judge an iterate.
main_loop.py runs the stages of either driver on a batch. adjoint.py differentiates a solution.
"""
