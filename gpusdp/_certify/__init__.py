"""The final check. It judges an answer on the caller's own arrays, however it was found."""
