"""Internal. The checkpoint container: a tree of values in one HDF5 file. It knows nothing of what the values mean.

A *tree* is a nested dict with any text as keys. A leaf is a JSON value (None, bool, int of any size, float, str, or a
list of these), a numeric NumPy array, or `rows.Rows`: this rank's part of a distributed table of 64-bit integers.

Files in the output directory
    checkpoint.h5            the newest; it is only ever replaced by renaming a complete, synced file over it
    checkpoint.previous.h5   the one before
    checkpoint.damaged.h5    a checkpoint.h5 that failed its checks, kept for inspection
    checkpoint.*.partial     left by a kill during a write; never read, and removed by the next write

Format 1
    The file has the HDF5 1.8 layout, in which all metadata carries checksums. It holds no variable-length data,
    which would carry none. The root has the attributes `hpcguga_checkpoint`, the format's number, and `index_crc32`.

    A dict is a group, and a leaf is a contiguous dataset. A name is the key in UTF-8, with every byte other than a
    letter, a digit, a blank or one of `_.-~` written as %XX. The key "." is `%2E`, and the empty key is `%`.

    kind    dataset                                       checksum
    group   none                                          0
    json    a scalar fixed-length string of UTF-8 JSON,   CRC-32 of the bytes
            with Python's NaN, Infinity and -Infinity
    array   the array, with its own type and shape        CRC-32 of the bytes in C order
    rows    int64 (rows, words), one rank after another   sum of the rows' hashes modulo 2^64

    The JSON dataset `/%index` lists [keys, kind, checksum] for every group and leaf, parents first, in the order of
    the dicts. `index_crc32` is its checksum.

    The hash of a row starts at h = M = 0x9E3779B97F4A7C15. For each word w, and then once more with w = 0,
    h <- (h xor w) M modulo 2^64, and h <- h xor (h >> 32). The sum depends neither on the order of the rows nor on
    how the ranks share them, and any change within one word changes it.
"""
