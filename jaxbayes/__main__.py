"""`python -m jaxbayes` is the `jaxbayes` command."""

import sys

from jaxbayes.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
