import hashlib

from snis_cli.ahead import HEADER_BYTES, _begun, content_of, read_ahead


def test_a_file_that_is_replaced_after_it_was_read_ahead_is_read_again(tmp_path):
    path, header = tmp_path / "index.h5", bytes(HEADER_BYTES)
    path.write_bytes(header + b"old")
    read_ahead(path)
    assert content_of(path) == (header + b"old", hashlib.sha256(b"old").hexdigest())
    read_ahead(path)
    _begun[str(path)][0].join()
    path.write_bytes(header + b"newer")
    assert content_of(path) == (header + b"newer", hashlib.sha256(b"newer").hexdigest())
