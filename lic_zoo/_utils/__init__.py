"""Small helpers that every package may use."""

import time

LOADED_AT = time.time()
"""When this process loaded lic_zoo. A newer source file may differ from the code that runs."""
