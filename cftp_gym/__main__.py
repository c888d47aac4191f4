"""`python -m cftp_gym` is `cftp-gym`."""

import sys

from cftp_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
