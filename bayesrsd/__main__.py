"""``python -m bayesrsd``."""

from bayesrsd.cli import main

if __name__ == "__main__":
    main()
