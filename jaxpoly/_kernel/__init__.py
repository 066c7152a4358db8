"""How work is made fast, and nothing else. None of it changes an answer."""
