"""What sites and the coordinator agree on: messages, tensors, studies and electrodes."""

import os

# gRPC reads these when it is imported. Its own log would bury the one message that says what to
# do, and its fork handlers are not needed where every child process is spawned.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
