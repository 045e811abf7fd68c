"""Boards wait side by side, but take turns to compute."""

import threading

# Work on one capture is many short NumPy calls, each of which gives up the GIL. Threads that do it
# at once spend longer waking each other than they gain. Never wait for a board while holding this.
COMPUTING = threading.RLock()
