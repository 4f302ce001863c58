import sys

from sparkmm.cli import main

sys.exit(main())
