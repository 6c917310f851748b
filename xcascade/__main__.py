"""`python -m xcascade` is the command line."""

from xcascade.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
