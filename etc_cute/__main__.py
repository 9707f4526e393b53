import sys

from etc_cute.cli import main

sys.exit(main())
