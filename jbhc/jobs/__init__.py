"""Writing a result of any size: within a memory limit, restartably, in this process or on a cluster."""

from jbhc.jobs.saving import save

__all__ = ["save"]
