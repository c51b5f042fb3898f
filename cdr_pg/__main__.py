"""`python -m cdr_pg` runs the command line."""

import sys

from cdr_pg.cli import main

sys.exit(main())
