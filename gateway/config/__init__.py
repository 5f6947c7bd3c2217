"""The policy file: YAML in, one frozen and validated `Config` out."""

from gateway.config.loader import load, parse
from gateway.config.model import Config
from gateway.config.problems import ConfigError, Problem

__all__ = ["Config", "ConfigError", "Problem", "load", "parse"]
