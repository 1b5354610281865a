"""An emulator as a file for other programs: ONNX, C, Fortran or an FMU.

For the exact ONNX file, the prediction at one point is recorded as it runs, and the file repeats it
for each row. Torch's own exporter is not used: it takes a hundred times as long to trace, and the
file needs float64 stand-ins for several operators, and branches, so that most points skip the
costly series. The other files hold a distilled network.
"""
