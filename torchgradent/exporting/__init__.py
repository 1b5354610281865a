"""A frozen model as one ONNX file.

The prediction at one point is recorded as it runs, and the file repeats it for each row. Torch's
own exporter is not used: it takes a hundred times as long to trace, and the file needs float64
stand-ins for several operators, and branches, so that most points skip the costly series.
"""
