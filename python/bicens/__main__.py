"""Run the `bicens` command as `python -m bicens`."""

import sys

from bicens._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
