"""Compiles for a GPU, where a team of threads works on each problem (kernels/cuda/team.h).

team.py         the size of a team and its share of shared memory
tracer.py       the backend's operations as a team's instructions: stacks.py, dense.py and sparse.py
placement.py    which arrays live in shared memory
specialise.py   a program as CUDA source; with tiles.py, which picks each product's tile
"""
