"""What ``export`` does: a filter as one ONNX file or ``torch.export`` program."""
