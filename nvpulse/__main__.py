import sys

from nvpulse.cli import main

sys.exit(main())
