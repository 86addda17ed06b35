"""Repeats the experiments of the three papers.

python benchmarks/papers.py [FOLDER with SDPLIB's truss1.dat-s and truss4.dat-s]
"""

import sys

import papers_cut
import papers_homogeneous
from common import print_machine

if __name__ == "__main__":
    print_machine()
    papers_cut.line_searches()
    papers_cut.weights()
    papers_cut.against_path_following()
    papers_cut.scaled_objective()
    papers_cut.coopers_variants(*sys.argv[1:2])
    papers_homogeneous.families()
    papers_homogeneous.starting_points()
