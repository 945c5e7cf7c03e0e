"""The imaging demo: each policy images one scene."""
