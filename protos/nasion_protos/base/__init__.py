"""Small things that both ends need, and that know nothing of studies."""
