"""The search for a kernel: candidates as data, and how they are proposed, advanced and pruned."""
