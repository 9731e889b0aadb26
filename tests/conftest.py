"""What all tests share."""

import os

os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # tests may have more ranks than the machine has cores
