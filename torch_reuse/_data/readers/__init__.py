"""Reads ranges of rows from stored arrays, sparse matrices and tables.

Objects are recognised by what they offer, and a library is imported only to open its own files.
"""

from torch_reuse._data.readers import files, objects
from torch_reuse._data.readers.files import is_path
from torch_reuse._data.readers.kinds import is_stored, open_readers
from torch_reuse._data.readers.reader import Reader, naming

__all__ = ["Reader", "is_path", "is_stored", "naming", "open_readers"]

# Pickles of release 0.2 look for these here.
_ArrowReader, _DatasetsReader = objects.ArrowReader, objects.DatasetsReader
_FileReader, _Hdf5Reader = files.FileReader, objects.Hdf5Reader
