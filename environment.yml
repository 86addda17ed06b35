# conda env create -f environment.yml
name: gpusdp
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.1
  - scipy>=1.15
  - array-api-compat>=1.11
  - threadpoolctl>=3.5
  - tqdm
  - psutil
  - pytest
  - cxx-compiler
  - pip
  - pip:
      - -e .[test]
