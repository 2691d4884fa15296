"""Linear projection operators and their direct inverse."""

from jbhc.radon.direct import DirectRadon
from jbhc.radon.fast import Radon
from jbhc.radon.inverse import fbp
from jbhc.radon.operator import Operator
from jbhc.radon.sharded import ShardedRadon

__all__ = ["DirectRadon", "Operator", "Radon", "ShardedRadon", "fbp"]
