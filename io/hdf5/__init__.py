"""HDF5 files, through the optional h5py: plain and compound datasets, LH5, and a dataset for each event.

It uses `runs`.
"""
