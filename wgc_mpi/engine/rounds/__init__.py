"""The kinds of exchange with the workers: whom to ask for what, and when to stop."""
