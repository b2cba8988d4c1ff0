"""What sites and the coordinator agree on: messages, tensors, studies and electrodes."""
