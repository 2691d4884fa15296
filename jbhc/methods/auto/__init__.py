"""`auto`: the default method, which finds its own model."""

from jbhc.methods.auto.method import auto

__all__ = ["auto"]
