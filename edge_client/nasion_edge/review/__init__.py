"""Reading recordings after the fact: trends, traces, a work list, verdicts, and their page."""
