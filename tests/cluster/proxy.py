"""A loopback TCP proxy that can slow or stop the bytes that it passes on, as a bad network does."""

import math
import socket
import threading
import time
from contextlib import suppress


class Proxy:
    def __init__(self, target: str):
        host, _, port = target.rpartition(":")
        self.target = (host, int(port))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.flowing = threading.Event()
        self.flowing.set()
        # It stalls by itself once it has passed on this many more bytes.
        self.allowance = math.inf
        self.bytes_per_second = math.inf
        self.sockets = [self.listener]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                try:
                    far = socket.create_connection(self.target)
                except ConnectionError:
                    near.close()
                    continue
                self.sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.relay, args=ends, daemon=True).start()

    def relay(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.allowance -= len(data)
                if self.allowance < 0:
                    self.flowing.clear()
                self.flowing.wait()
                if self.bytes_per_second < math.inf:
                    time.sleep(len(data) / self.bytes_per_second)
                sink.sendall(data)
        self.flowing.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def flow(self) -> None:
        self.allowance = math.inf
        self.flowing.set()

    def close(self) -> None:
        self.flow()
        for each in self.sockets:
            # Closing alone would not wake the thread that waits on it.
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
