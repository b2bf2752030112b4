"""A TCP link to a test's own server, which can fall silent or drop."""

import selectors
import socket
import threading
from contextlib import suppress


class Link:
    def __init__(self, *ports):
        """Each connection goes to the first of the ports that answers, as through a load balancer."""
        self._ports, self._listener = ports, socket.create_server(("127.0.0.1", 0))
        self.port, self.connections = self._listener.getsockname()[1], 0
        self.hangs_up_on = lambda data: False
        self._selector, self._lock = selectors.DefaultSelector(), threading.Lock()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._other_end, self._held, self._silent, self._open = {}, [], False, True
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        self.drop()
        self._selector.close()
        self._listener.close()

    @property
    def held(self):
        return b"".join(data for _, data in list(self._held))

    def silence(self):
        with self._lock:
            self._silent = True

    def resume(self):
        with self._lock:
            for source, data in self._held:
                self._pass_on(source, data)
            self._held, self._silent = [], False

    def drop(self):
        """Ends every connection, and loses what was held. New ones work."""
        with self._lock:
            for end in list(self._other_end):
                self._close(end)
            self._held, self._silent = [], False

    def _carry(self):
        while self._open:
            for key, _ in self._selector.select(0.05):
                with self._lock:
                    self._accept() if key.fileobj is self._listener else self._read(key.fileobj)

    def _accept(self):
        near, _ = self._listener.accept()
        self.connections += 1
        for port in self._ports:
            with suppress(OSError):
                far = socket.create_connection(("127.0.0.1", port))
                self._other_end |= {near: far, far: near}
                for end in (near, far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._selector.register(end, selectors.EVENT_READ)
                return
        near.close()

    def _read(self, source):
        data = b""
        with suppress(OSError):
            data = source.recv(1 << 20)
        if not data or self.hangs_up_on(data):
            self._close(source)
        elif self._silent:
            self._held.append((source, data))
        else:
            self._pass_on(source, data)

    def _pass_on(self, source, data):
        with suppress(KeyError, OSError):
            self._other_end[source].sendall(data)

    def _close(self, source):
        for end in (source, self._other_end[source]) if source in self._other_end else ():
            self._selector.unregister(end)
            del self._other_end[end]
            end.close()
