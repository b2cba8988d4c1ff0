"""Networks, local training and ONNX export."""
