"""`python -m fitting` simulates into build/examples, fits, and rewrites the package's weights."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy

from fitting.steps import main

if __name__ == "__main__":
    main()
