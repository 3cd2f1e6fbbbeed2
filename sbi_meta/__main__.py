import sys

from sbi_meta.cli import main

sys.exit(main())
