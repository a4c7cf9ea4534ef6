"""The version of the package, which the build backend reads too."""

VERSION = "0.1.0"
