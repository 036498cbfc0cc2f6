"""Tables and checks computed from sampling results."""
