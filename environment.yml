# conda env create -f environment.yml
name: gpusdp
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.1
  - scipy>=1.15
  - array-api-compat>=1.11
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - psutil>=5.9
  - pytest>=8
  - cxx-compiler
  - pip
  - pip:
      - -e .[test]
