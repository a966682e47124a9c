# parerg and all that it needs, from conda-forge and without root. Run this in the checkout:
#
#   conda env create --file environment.yml      (mamba and micromamba take the same words)
#   conda activate parerg
name: parerg
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  # Without these pins the solver may choose a complex PETSc, a serial h5py, and BLIS.
  - petsc=*=real*
  - h5py=*=mpi_mpich*
  - libblas=*=*openblas
  - mpich
  - mpi4py
  - petsc4py
  - slepc4py
  - numpy
  - scipy
  - pymetis>=2025.2.1
  - threadpoolctl>=3.1
  - tqdm>=4.64
  - matplotlib-base
  - pytest>=9
  - pytest-xdist
  - c-compiler
  - fortran-compiler
  - cmake
  - make
  - pkg-config
  - pip
  - pip:
      - --editable .[siesta,ase]
