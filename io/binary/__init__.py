"""Binary files: `.npy`, LJH, TDMS, CAEN's and CRESST's formats, and those that the user describes.

It uses `runs`.
"""
