"""`python -m panelbayes` is the panelbayes command."""

import sys

from panelbayes.cli import main

if __name__ == "__main__":
    sys.exit(main())
