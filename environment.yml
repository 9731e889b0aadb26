# hpcguga on conda-forge's MPICH and parallel HDF5, with which checkpoints go through h5py's mpio driver:
#
#     micromamba create -f environment.yml     # or conda env create -f environment.yml
#     micromamba run -n hpcguga pip install --no-deps .
name: hpcguga
channels:
  - conda-forge
dependencies:
  - python=3.11
  - h5py>=3.11=mpi_mpich*
  - mpi4py>=4.1
  - numba>=0.68,<0.69
  - numpy>=2.0
  - scipy>=1.13
  - threadpoolctl>=3.5
  - toml>=0.10.2
  - pip
  # For tests/checkpoint, which then tries the mpio driver:
  - hypothesis
  - pytest
  - pytest-mpi
