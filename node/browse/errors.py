"""What a worker's task raises, apart from the libraries that only a worker loads."""


class Absent(Exception):
    def __init__(self, oid: bytes) -> None:
        self.oid = oid
