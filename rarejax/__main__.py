import sys

from rarejax.cli import main

sys.exit(main())
