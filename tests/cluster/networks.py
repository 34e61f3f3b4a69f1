"""Clusters in which a worker can be cut off while it goes on running."""

import secrets
from pathlib import Path

from namespaces import Host, Lan
from proxy import Proxy
from workers import Cluster, Job, Worker


class ProxiedCluster(Cluster):
    """All calls to a worker pass through its proxy. Its own calls to others survive a cut."""

    def __init__(self, folder: Path):
        super().__init__(folder)
        self.proxies: dict[Worker, Proxy] = {}

    def add(self, *arguments, **options) -> Worker:
        worker = super().add(*arguments, **options)
        self.proxies[worker] = Proxy(worker.address)
        worker.address = self.proxies[worker].address
        return worker

    def cut(self, worker: Worker) -> None:
        self.proxies[worker].flowing.clear()

    def mend(self) -> None:
        for proxy in self.proxies.values():
            proxy.flow()

    def close(self) -> None:
        for proxy in self.proxies.values():
            proxy.close()
        super().close()


class NamespacedCluster(Cluster):
    """Each worker has a host of its own, and requestors run on the hub."""

    def __init__(self, folder: Path):
        super().__init__(folder)
        self.lan = Lan()
        self.hosts: dict[Worker, Host] = {}
        self.environment = {"REX_CLUSTER_TOKEN": secrets.token_hex()}

    def add(self, *arguments, **options) -> Worker:
        host = self.lan.add()
        place = {"listen": f"{host.ip}:0", "prefix": host.prefix, "environment": self.environment}
        worker = super().add(*arguments, **place, **options)
        self.hosts[worker] = host
        return worker

    def start(self, *arguments, **options) -> Job:
        place = {"prefix": self.lan.hub.prefix, "environment": self.environment}
        return super().start(*arguments, **place, **options)

    def cut_from_peers(self, worker: Worker) -> None:
        for other in self.workers:
            if other is not worker:
                self.lan.separate(self.hosts[worker], self.hosts[other])

    def cut(self, worker: Worker) -> None:
        self.lan.separate(self.hosts[worker], self.lan.hub)
        self.cut_from_peers(worker)

    def mend(self) -> None:
        self.lan.mend()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.lan.close()
