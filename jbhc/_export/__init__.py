"""Writing a result of any size: within a memory limit, restartably, in this process or on a cluster."""
