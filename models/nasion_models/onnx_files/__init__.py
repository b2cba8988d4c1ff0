"""ONNX model files: exporting, checking, writing and running them."""
