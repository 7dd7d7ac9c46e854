"""``python -m xmmda``."""

from xmmda.cli import main

if __name__ == "__main__":
    main(prog_name="xmmda")
