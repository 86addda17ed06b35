"""What callers give and get: the two forms of a problem, their checks, results and statuses."""
