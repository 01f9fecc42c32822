"""The reBandit decision service."""

__version__ = "0.4.0"
