"""All that is known of older formats. The rest of the package sees only the present one.

`trees.py` brings a file up to date as it is read. `calls.py` does what needs the call that resumes
a checkpoint, and `pickles.py` finds what has moved.
"""
