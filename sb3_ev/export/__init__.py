"""This package writes a trained policy as a file that runs without Python."""

from sb3_ev.export.onnx_file import export_onnx

__all__ = ["export_onnx"]
