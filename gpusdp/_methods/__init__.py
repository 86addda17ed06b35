"""The mathematics, written once over the backend layer."""
