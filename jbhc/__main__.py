"""`python -m jbhc`."""

import sys

from jbhc.cli import main

sys.exit(main())
