"""The release number, in a file that the build reads without importing the package."""

__version__ = "0.3.0"
