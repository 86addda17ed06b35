"""SDP-CUT and weighted analytic centres (Machacek and Jibrin 2012; Cooper 2012)."""
