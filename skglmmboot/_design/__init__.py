"""From what users pass to one frozen description of the problem."""
