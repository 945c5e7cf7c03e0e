"""The demo: each policy images one scene through real radar and controller processes."""
