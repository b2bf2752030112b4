import sys

from ap_agent.cli import main

sys.exit(main())
