"""A program's stages as LLVM functions, for one run at a time or for several in vector lanes.

The arithmetic is strict IEEE and in the same order either way, so both give the same bits.
"""
