"""`python -m jaxfair`. JAX is already imported here, too early for the launcher's settings."""

import os
import sys

os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
os.execv(sys.executable, [sys.executable, "-m", "_jaxfair_launcher", *sys.argv[1:]])
