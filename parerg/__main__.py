"""`python -m parerg` is the `parerg` command."""

import sys

from parerg.cli.main import main

sys.exit(main())
