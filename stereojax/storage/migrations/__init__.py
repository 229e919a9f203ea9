"""Older formats, brought to the present one. A field that they never held stays absent.

`trees.py` brings a file up to date as it is read. `calls.py` does what needs the call that resumes
a checkpoint, and `pickles.py` finds what has moved.
"""
