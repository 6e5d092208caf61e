"""Runs the command line as `python -m fodsl`."""

from fodsl.cli.main import main

if __name__ == "__main__":
    main()
