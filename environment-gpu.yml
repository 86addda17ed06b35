# conda env create -f environment-gpu.yml, on a machine with an NVIDIA driver
name: gpusdp-gpu
channels: [conda-forge]
dependencies:
  - python=3.14  # h5py and CVXOPT have no wheels for 3.15 yet
  - cxx-compiler
  - pip
  # The libraries come from pip, because conda-forge's NumPy and others are older than gpusdp needs.
  - pip:
      - -e .[test,cuda13]  # or cuda12, for a driver of CUDA 12, or a V100 or an older card
