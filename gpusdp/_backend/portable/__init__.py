"""The operations in plain array-API code, for any library and device."""
