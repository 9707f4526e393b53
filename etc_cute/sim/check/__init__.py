"""The checker: happens-before order, protocols and unwritten values. docs/checker.md gives its rules."""
