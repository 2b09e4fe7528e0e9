import sys

from d3roc.cli import main

if __name__ == "__main__":
    sys.exit(main())
