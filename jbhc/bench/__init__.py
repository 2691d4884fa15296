"""A benchmark of beam-hardening correction: simulated parts, drawn by seed, and one score.

kinds      The kinds of part
scanning   Their scanners, and the scans, which are cached
specimens  A scan with its truth, and the score of an image
running    Every method on every scan: `run`
scores     The table, the sheet of pictures, and their files
"""

from jbhc.bench.kinds import KINDS, Part
from jbhc.bench.running import run
from jbhc.bench.scanning import SCANS, VERSION, specimen
from jbhc.bench.scores import Score, Scores
from jbhc.bench.specimens import Specimen

__all__ = ["KINDS", "SCANS", "VERSION", "Part", "Score", "Scores", "Specimen", "run", "specimen"]
