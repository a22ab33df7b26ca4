"""HDF5 files, through the optional h5py.

It uses `runs`.
"""
