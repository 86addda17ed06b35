"""The problem and result types, the validation of a caller's arrays, and the statuses."""
