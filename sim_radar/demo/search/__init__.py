"""The search demo: each policy scans one scenario."""
