"""Hosts on a private network: Linux namespaces joined by veth pairs, with no route to outside."""

import functools
import subprocess


class Host:
    """A network namespace, which lasts as long as a process that waits in it."""

    def __init__(self, number: int, unshare: list[str]):
        self.ip = f"192.0.2.{number}"
        self.keeper = subprocess.Popen(
            [*unshare, "--net", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        # Until it speaks, it may still be in this process's namespace.
        if not self.keeper.stdout.readline():
            raise OSError(self.keeper.communicate()[1].decode().strip())
        target = f"--target={self.keeper.pid}"
        self.prefix = ["nsenter", target, "--user", "--net", "--preserve-credentials"]

    def configure(self, *commands: str) -> None:
        done = subprocess.run(
            [*self.prefix, "ip", "-batch", "-"],
            input="\n".join(commands),
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        if done.returncode:
            raise OSError(done.stderr.strip())

    def come_up(self) -> None:
        self.configure(f"address add {self.ip}/24 dev lan", "link set lan up", "link set lo up")


class Lan:
    def __init__(self):
        self.hub = Host(1, ["unshare", "--user", "--map-root-user"])
        self.hosts = [self.hub]
        self.hub.configure("link add name lan address 02:00:00:00:00:01 type bridge")
        self.hub.come_up()

    def add(self) -> Host:
        number = len(self.hosts) + 1
        host = Host(number, [*self.hub.prefix, "unshare"])
        self.hosts.append(host)
        self.hub.configure(
            f"link add name port{number} type veth peer name lan netns {host.keeper.pid}",
            f"link set port{number} master lan up",
        )
        host.come_up()
        return host

    def separate(self, one: Host, other: Host) -> None:
        """Frames go to an address that nobody has, so neither side gets an error."""
        for source, sink in ((one, other), (other, one)):
            source.configure(f"neighbour replace {sink.ip} lladdr 02:00:00:00:00:ff dev lan")

    def mend(self) -> None:
        for host in self.hosts:
            host.configure("neighbour flush dev lan nud permanent")

    def close(self) -> None:
        for host in self.hosts:
            host.keeper.communicate()


@functools.cache
def why_no_namespaces() -> str | None:
    try:
        lan = Lan()
        lan.add()
        lan.close()
    except OSError as error:
        return f"network namespaces cannot be made here: {error}"
    return None
