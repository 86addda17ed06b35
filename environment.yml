# conda env create -f environment.yml
name: gpusdp
channels: [conda-forge]
dependencies:
  - python=3.14  # h5py and CVXOPT have no wheels for 3.15 yet
  - cxx-compiler
  - pip
  # The libraries come from pip, because conda-forge's NumPy and others are older than gpusdp needs.
  - pip:
      - -e .[test]
