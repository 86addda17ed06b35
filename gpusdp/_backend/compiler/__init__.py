"""Records a Python function of arrays as a program for the kernels' interpreter."""
