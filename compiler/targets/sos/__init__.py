"""Sum-of-squares programs, with no solver: what must hold (`claims`), and with which bases (`program`)."""
