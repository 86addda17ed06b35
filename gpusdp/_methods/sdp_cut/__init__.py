"""The SDP-CUT driver: a cutting-plane method (Machacek and Jibrin 2012; Cooper 2012).

From an interior point, it adds a cut that excludes worse objective values, moves by Newton's method
to the weighted analytic centre of what is left, and repeats. Only x is iterated, and Z is estimated
from the Newton step. The cones must be symmetric, and the feasible region must have an interior.

method.py chooses the stages: reentry.py after a warm start, phase_one.py to find an interior point,
and then adaptive.py (the default) or published.py (the papers' rules).
"""
