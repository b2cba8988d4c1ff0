"""The coordinator: identity, state, rounds and the gRPC service."""
