"""`python -m elfs` is the `elfs` command."""

from elfs.cli import main

raise SystemExit(main())
