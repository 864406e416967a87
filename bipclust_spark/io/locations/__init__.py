"""One kind of `Location` a file system. `io.storage.locate` chooses among them."""
