"""The small networks inside the steps. Untrained, each returns zero."""
