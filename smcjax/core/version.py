"""The release."""

VERSION = "0.1.0.dev0"
