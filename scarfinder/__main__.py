"""Runs the command line, for `python -m scarfinder`."""

from scarfinder.cli import main

if __name__ == "__main__":
    main(prog_name="scarfinder")
