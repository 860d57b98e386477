"""Run by each Python process that the tests start. conftest.py puts it on their path.

Importing torch makes many lasting objects. The garbage collector's walks over them, during the
import and again at exit, take about a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
