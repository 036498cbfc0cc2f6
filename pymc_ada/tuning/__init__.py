"""What happens during `tune`: phases with one interface, and the samplers that list them."""
