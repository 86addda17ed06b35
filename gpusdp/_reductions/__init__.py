"""The transformations between the caller's problem and the methods', each with its way back."""
